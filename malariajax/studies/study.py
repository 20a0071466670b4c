"""What the scenario options say, as plain data."""

import hashlib
import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path

from malariajax.climate.periods import DAYS_IN_A_YEAR
from malariajax.errors import InputError, require_known

KEEP = ("all", "summaries")
"""How much of the results a run can keep. Summaries have no axis of time."""

# Over five centuries. A longer horizon is taken for a slip, such as a wrong unit.
_MAX_DAYS = 200_000
# Draws, unlike even ranges, are all held in memory.
_MAX_DRAWS = 10_000_000


@dataclass(frozen=True)
class Study:
    """Everything needed to build a batch of scenarios again.

    Attributes:
        source: A preset's name, or `file.py:name`.
        controls: The controls in use, the rest being 0; by default, the problem's own choice.
        set: One value for all scenarios, by name.
        vary: The low value, high value and count of an even range, by name.
        scenarios: A table with one row a scenario.
        climate: Files of temperature and rain.
        sites: Which of their sites to use; by default all.
        box: Use only the sites within these degrees south, north, west and east.
        columns: Which heading has each role, where the files leave doubt.
        units: The units of temperature and rain, where the files leave doubt.
        dates: The order of day and month, where the files leave doubt.
        fill: How to fill long gaps and extend a short record.
        harmonics: Drive the model by this many fitted harmonics, not by the record.
        trend: Whether that fit has a trend.
        start: The date of time 0.
        horizon: The final time.
        intervals: How many intervals a schedule has.
        draw: A distribution to draw from, by name.
        draws: How many draws.
        seed: The seed of the draws.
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
        self._check_horizon()
        if not 1 <= self.draws <= _MAX_DRAWS or self.seed < 0:
            raise InputError(f"--draws must be from 1 to {_MAX_DRAWS:,}, and --seed 0 or more.")
        if self.discount is not None and not 0 <= self.discount <= 1:
            raise InputError(
                f"--discount is a yearly rate from 0 to 1, like 0.03, not {self.discount:g}."
            )
        if self.intervals is not None and self.intervals < 1:
            raise InputError(f"--intervals must be at least 1, not {self.intervals}.")
        if self.fill is not None:
            require_known("way to --fill", self.fill, ["average-year"])
        has_climate_options = self.box or self.units or self.fill or self.wants_seasonal_fit
        if has_climate_options and not self.climate:
            raise InputError("--box, --unit, --fill, --harmonics and --trend need --climate.")

    def _check_horizon(self) -> None:
        if self.horizon is None:
            return
        if not 0 < self.horizon < math.inf:
            raise InputError(f"--horizon must be a finite number above 0, not {self.horizon:g}.")
        # A model of one's own may count time in any unit, unless a climate drives it.
        is_in_days = self.climate or ".py" not in self.source
        if is_in_days and self.horizon > _MAX_DAYS:
            years = self.horizon / DAYS_IN_A_YEAR
            raise InputError(
                f"--horizon is {years:,.3g} years, and may be at most {_MAX_DAYS:,} days."
            )

    @property
    def wants_seasonal_fit(self) -> bool:
        """Whether a fit of harmonics is to drive the model, in place of the climate's record."""
        return self.harmonics is not None or self.trend

    @classmethod
    def from_json(cls, text: str) -> "Study":
        """Return the study that `to_json` wrote. Its paths stay texts, and its tuples lists."""
        fields = json.loads(text)
        fields.pop("sha256", None)
        return cls(**fields)

    def to_json(self, model_file: Path | None) -> str:
        """Return the study as JSON, with the SHA-256 of each file that it reads."""
        hashes = {}
        for path in (model_file, self.scenarios, *self.climate):
            if path:
                hashes[str(path)] = hashlib.sha256(path.read_bytes()).hexdigest()
        return json.dumps(asdict(self) | {"sha256": hashes}, default=str)


def split_strategy(text: str) -> tuple[str, ...]:
    """Return the distinct controls in `nets,spray` or `nets+spray`, and no control for `none`."""
    names = text.replace(",", " ").replace("+", " ").split()
    if len(names) == 1 and names[0].casefold() == "none":
        return ()
    return tuple(dict.fromkeys(names))
