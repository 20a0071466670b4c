"""Taking a problem's signals from a source of them, such as a climate.

A *signal* is a parameter that varies in time, such as temperature or rain.
"""

from collections.abc import Collection, Mapping
from typing import Any, Protocol

from malariajax.control.problem.signal import Signal
from malariajax.errors import InputError


class SignalSource(Protocol):
    """Anything that gives signals by parameter name, counting time from a date."""

    def signals(self, start: Any = None, days: float = 0) -> Mapping[str, Signal]:
        """The signals, with time 0 at `start`, checked for `days` days."""
        ...


def signals_for(
    parameters: Collection[str], climate: SignalSource, start: Any, days: float
) -> dict[str, Signal]:
    """The climate's signals that are among `parameters`, with time 0 at the date `start`.

    Raises if there is none, or if the model needs one that this climate could have but lacks.
    """
    given = climate.signals(start, days)
    # A source may list all the signals of its kind, including those for which it has no data.
    possible_names = getattr(climate, "signal_names", tuple(given))
    signals = {name: signal for name, signal in given.items() if name in parameters}
    if not signals:
        raise InputError(f"This model has no {' or '.join(possible_names)} for a climate to drive.")
    for name in possible_names:
        if name in parameters and name not in given:
            raise InputError(f"The climate has no {name}. Read a file of it with the others.")
    return signals
