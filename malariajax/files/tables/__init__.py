"""From a file's cells to a tidy table of texts, with its dates and units.

- `cells` reads the rows, `layout` finds the header among them, and `table` makes the columns.
  `sheets` does so for each sheet of a workbook, and `long_text` for a long text file.
- `vocabulary` says what a heading means, `numerals` reads a number, and `units` a unit.
- `spellings` reads one date, `dates` a column of them, and `date_columns` finds that column.
  `wide` deals with tables that have dates in their headings.
"""
