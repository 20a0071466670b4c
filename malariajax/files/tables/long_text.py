"""The body of a long text table, parsed by columns with pandas."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from malariajax.errors import InputError
from malariajax.files.tables.cells import Row, tidy
from malariajax.files.tables.columns import Column, Measured

SPARE_COLUMNS = 3
"""Room for the pieces of a name that unquoted commas have split."""

_ROWS_AT_A_TIME = 2**18
_BLANKS = ["", "NA", "N/A", "NaN", "nan", "null", "NULL", "None"]
# With so many decimals, a mark cannot be grouping thousands.
_FINE_DECIMAL = re.compile(r"-?\d+([.,])\d{4,}(?:[eE][+-]?\d+)?")


def read_body(
    name: str, dialect: tuple[str, str], sample: Sequence[Row], width: int
) -> list[Column]:
    """`width` columns and the spare ones, with a row for each line from the sample's first."""
    import pandas as pd

    marks = {}
    for place in range(width):
        cells = [row.cells[place] for row in sample[:2000] if place < len(row.cells)]
        fine = [found[1] for cell in set(cells) if (found := _FINE_DECIMAL.fullmatch(cell))]
        marks |= {place: fine[0]} if 4 * len(fine) > len(cells) else {}
    names = range(width + SPARE_COLUMNS)

    def parsed(numeric: dict[int, str]) -> list[Column]:
        chunks = pd.read_csv(
            name,
            sep=dialect[1],
            encoding=dialect[0],
            compression=None,
            skiprows=sample[0].line - 1,
            header=None,
            names=list(names),
            dtype={place: float if place in numeric else object for place in names},
            decimal=next(iter(numeric.values()), "."),
            keep_default_na=False,
            na_values=dict.fromkeys(numeric, _BLANKS),
            skip_blank_lines=False,
            skipinitialspace=True,
            chunksize=_ROWS_AT_A_TIME,
        )
        parts, numbering = [[] for _ in names], [{} for _ in names]
        with chunks, warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            for chunk in chunks:
                for place, own in enumerate(numbering):
                    values = chunk[place].to_numpy()
                    if place not in numeric:
                        # A cell that a short row lacks has the code -1, and so the last text.
                        codes, texts = pd.factorize(values)
                        known = [own.setdefault(text, len(own)) for text in (*texts, "")]
                        values = np.array(known, np.min_scalar_type(len(own)))[codes]
                    parts[place].append(values)
        return [
            Measured(np.concatenate(parts.pop(0)))
            if place in numeric
            else Column([tidy(text.strip("\x1a")) for text in own], np.concatenate(parts.pop(0)))
            for place, own in enumerate(numbering)
        ]

    try:
        try:
            return parsed(marks)
        except pd.errors.ParserError:
            raise
        except ValueError:  # Some cell is no plain number. As text, it can be read or named.
            return parsed({})
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        raise InputError(f"{name} cannot be read as a table: {str(error).strip()}.") from None


def is_blank(column: Column) -> np.ndarray:
    """For each row."""
    return (
        np.isnan(column.values)
        if isinstance(column, Measured)
        else column.map(lambda t: not t, bool)
    )
