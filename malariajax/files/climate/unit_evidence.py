"""What is said of a measurement's unit, by the user, by the file and by the file's source.

The first of those three that gives a unit settles it. What they leave open is judged from most of
the values, never from one, and only if there is no other way to read them.

The *source* is the file's provider, like ERA5. A `Unit` has a `name`, like `mm` or `K`, which is
`None` if it is unknown; a `factor`, such as 0.1 for tenths; and for rain the time that it fell in.
"""

import re
from typing import NamedTuple

import numpy as np

from malariajax.errors import InputError
from malariajax.files.tables import vocabulary
from malariajax.files.tables.units import Unit, parse_unit

# A single word in brackets, which is likely to be a unit, like `(rankine)`.
_WORD_IN_BRACKETS = re.compile(r"[(\[](?P<word>[a-z]{4,})[)\]]")


class Converted(NamedTuple):
    """A measurement in °C or in mm a day.

    Attributes:
        values: The values, by site and period.
        unit: The unit that they were taken to be in before.
        explanation: That unit and the grounds for it, like `in K, judging by its size`.
        is_guessed: Whether some of the unit was assumed, or judged from the values.
    """

    values: np.ndarray
    unit: Unit
    explanation: str
    is_guessed: bool


class UnitEvidence(NamedTuple):
    """All that is said of one measurement's unit. An empty text says nothing.

    Attributes:
        file: The file's name, for errors.
        heading: The measurement's heading, which may hold a unit.
        variable: `temperature` or `rain`.
        from_user: The unit that the user gave.
        from_file: The unit that the file states outside the heading. A table gives a text, and
            NetCDF a parsed `Unit`.
        from_source: The unit by the rules of the file's source, or `sources.AMBIGUOUS_UNIT` if
            the source has several and it cannot be told which.
        source_name: The name of that source.
    """

    file: str
    heading: str
    variable: str
    from_user: str
    from_file: str | Unit
    from_source: str
    source_name: str

    def explicit_unit(self) -> Unit:
        """The unit as far as the user gives it, or else the file. Raises at an unknown unit."""
        if self.from_user:
            return self._unit_of_user()
        if isinstance(self.from_file, Unit):
            # NetCDF's names are codes, such as t2m, and say nothing of units.
            return self.from_file
        return self._unit_of_table(self.from_file)

    def source_unit(self) -> Unit:
        """The unit as far as the rules of the source give it."""
        return parse_unit(self.from_source, self.variable)

    def is_in_tenths(self) -> bool:
        """Whether the user, the file or the source says that the values are tenths of a unit."""
        unit = self.explicit_unit().completed_by(self.source_unit())
        return unit.factor == 0.1

    def error(self, complaint: str) -> InputError:
        """An error that names the file and the measurement, and goes on with `complaint`."""
        return InputError(f"{self.file}: {self.heading} {complaint}")

    def _unit_of_user(self) -> Unit:
        """The unit that the user gave. Raises if it is no unit of this variable."""
        unit = parse_unit(self.from_user, self.variable)
        if unit.name:
            return unit
        if self.variable == "rain":
            advice = "Write it like mm/day or mm/month."
        else:
            advice = "Choose C, K, F or 0.1C."
        raise InputError(f"Unknown unit of {self.variable} {self.from_user!r}. {advice}")

    def _unit_of_table(self, stated_text: str) -> Unit:
        """The unit that a table states, completed by the heading. Raises at an unknown unit."""
        stated = parse_unit(stated_text, self.variable)
        if stated_text and not stated.name:
            example = "mm/day" if self.variable == "rain" else "C"
            raise self.error(
                f"is in {stated_text!r}. Say what that is with --unit {self.variable}={example}."
            )
        unit = stated.completed_by(parse_unit(self.heading, self.variable))
        # A word in brackets is taken for an unknown unit, unless headings often have it: `(mean)`.
        bracket = _WORD_IN_BRACKETS.search(self.heading)
        if not unit.name and bracket and not vocabulary.has_known_word(bracket["word"]):
            raise self.error(
                f"is in no unit that is known. Give it with --unit {self.variable}=UNIT."
            )
        return unit
