"""What the scenario options say, as plain data."""

import hashlib
import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path

from malariajax.errors import InputError, require_known

KEEP = ("all", "summaries")

_MOST_DAYS, _MOST_DRAWS = 200_000, 10_000_000


@dataclass(frozen=True)
class Study:
    """Everything needed to build a batch of scenarios again.

    Attributes:
        source: A preset's name, or `file.py:name`.
        controls: The strategy; by default, the problem's own.
        set: One value for all scenarios, by name.
        vary: The low value, high value and count of an even range, by name.
        scenarios: A table with one row a scenario.
        climate: Files of temperature and rain.
        sites: Which of their sites to use; by default all.
        box: Or those within south, north, west and east.
        columns: Which heading has each role, where the files leave doubt.
        units: The same for the units of temperature and rain.
        dates: The same for the order of day and month.
        fill: How to fill long gaps and extend a short record.
        harmonics: Drive the model by this many fitted harmonics, not by the record.
        trend: Whether that fit has a trend.
        start: The date of time 0.
        horizon: The final time.
        intervals: How many intervals a schedule has.
        draw: A distribution to draw from, by name.
        draws: How many draws.
        seed: For the draws.
        discount: The yearly rate at which the cost and the spend are discounted.
    """

    source: str
    controls: tuple[str, ...] | None = None
    set: dict[str, float] = field(default_factory=dict)
    vary: dict[str, tuple[float, float, int]] = field(default_factory=dict)
    scenarios: Path | None = None
    climate: tuple[Path, ...] = ()
    sites: tuple[str, ...] = ()
    box: tuple[float, ...] | None = None
    columns: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    dates: str | None = None
    fill: str | None = None
    harmonics: int | None = None
    trend: bool = False
    start: str | None = None
    horizon: float | None = None
    intervals: int | None = None
    draw: dict[str, str] = field(default_factory=dict)
    draws: int = 256
    seed: int = 0
    discount: float | None = None

    def __post_init__(self):
        if self.horizon is not None and not 0 < self.horizon < math.inf:
            raise InputError(f"--horizon must be a finite number above 0, not {self.horizon:g}.")
        # A model of one's own may count time in any unit.
        if (self.climate or ".py" not in self.source) and (self.horizon or 0) > _MOST_DAYS:
            raise InputError(
                f"--horizon is {self.horizon / 365.25:,.3g} years, and may be at most "  # pyright: ignore[reportOptionalOperand]
                f"{_MOST_DAYS:,} days."
            )
        if not 1 <= self.draws <= _MOST_DRAWS or self.seed < 0:
            raise InputError(f"--draws must be from 1 to {_MOST_DRAWS:,}, and --seed 0 or more.")
        if self.discount is not None and not 0 <= self.discount <= 1:
            raise InputError(
                f"--discount is a yearly rate from 0 to 1, like 0.03, not {self.discount:g}."
            )
        if self.intervals is not None and self.intervals < 1:
            raise InputError(f"--intervals must be at least 1, not {self.intervals}.")
        if self.fill is not None:
            require_known("way to --fill", self.fill, ["average-year"])
        fitted = self.harmonics is not None or self.trend
        if (self.box or self.units or self.fill or fitted) and not self.climate:
            raise InputError("--box, --unit, --fill, --harmonics and --trend need --climate.")

    @classmethod
    def from_json(cls, text: str) -> "Study":
        """The inverse of `to_json`, as far as a problem depends on it."""
        return cls(**{key: value for key, value in json.loads(text).items() if key != "sha256"})

    def to_json(self, model_file: Path | None) -> str:
        """The study, with the SHA-256 of each file that it reads."""
        files = [path for path in (model_file, self.scenarios, *self.climate) if path]
        hashes = {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}
        return json.dumps(asdict(self) | {"sha256": hashes}, default=str)


def split_strategy(text: str) -> tuple[str, ...]:
    """The controls in `nets,spray` or `nets+spray`; none in `none`."""
    names = text.replace(",", " ").replace("+", " ").split()
    return () if [name.casefold() for name in names] == ["none"] else tuple(dict.fromkeys(names))
