"""From a file's cells to a tidy table of texts, with its dates and units."""
