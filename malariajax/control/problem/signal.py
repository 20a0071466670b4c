"""Parameters that are functions of time, such as a climate."""

import abc
import contextlib
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from malariajax.control.problem.arrays import AnyArray, Numbers, as_floats, is_traced, namespace
from malariajax.control.problem.modules import QuickModule
from malariajax.errors import InputError

EVENLY_SAMPLED = "evenly_sampled_signal"
"""The name of a `jax.named_scope` that marks a signal in the traced equations.

A signal uses it if integration steps no longer than its `spacing` are sure to see all of it. The
solver then need not search it for changes that fall between the steps.
"""

# The shortest segment of an even series, as a share of the mean. It is set low enough for monthly
# data, in which February's share is 0.92.
_SHORTEST_EVEN_SEGMENT = 0.8
# With times further than this many segments from an even grid, a binary search is used, since each
# segment of drift takes one more round of correction. The value is empirical.
_MOST_DRIFT = 2
# Keeps rounding in the times of an even grid from counting as drift.
_DRIFT_OF_ROUNDING = 1e-9
# A horizon may overrun a series by this share of its length, to allow for rounding.
_ALLOWED_OVERRUN = 1e-6


class Signal(QuickModule):
    """A parameter that a model calls with the time: `p.temperature(t)`.

    To write one, subclass it as an Equinox module and define `__call__`. Each array field is a
    vector, or a matrix with one row a scenario; `__call__` always sees one scenario's vector.
    """

    @abc.abstractmethod
    def __call__(self, t: ArrayLike) -> Float[Array, ""]:
        """The value at time `t`, for one scenario."""

    def spacing(self) -> ArrayLike:
        """The time between the signal's corners. No integration step is longer."""
        return math.inf

    def check_covers(self, name: str, start: float, end: float) -> None:
        """Raise unless the signal is known from `start` to `end`."""


class Series(Signal):
    """Values at given times, joined by straight lines and held flat beyond the ends.

    Args:
        times: Increasing times, shared by all scenarios.
        values: One value a time, or one row of them a scenario.
        span: The times between which the series may be used; by default its first and last.
            A horizon that reaches outside them is refused.
    """

    times: Float[AnyArray, " points"]
    values: Float[AnyArray, "*scenarios points"]
    span: Float[AnyArray, " 2"]
    # How many segments the times stray from an even grid; `None` if far, or if they are traced.
    _drift: int | None = eqx.field(static=True)
    # Whether the times are so even that steps of the mean spacing see every point.
    _is_even: bool = eqx.field(static=True)

    def __init__(self, times: Numbers, values: Numbers, span: Numbers | None = None):
        self.times = as_floats("times", times)
        self.values = as_floats("values", values)
        if self.times.ndim != 1 or len(self.times) < 2:
            raise InputError("A series needs a flat list of at least two times.")
        if self.values.ndim not in (1, 2) or self.values.shape[-1] != len(self.times):
            raise InputError(
                f"A series with {len(self.times)} times needs values of shape "
                f"({len(self.times)},) or (scenarios, {len(self.times)}), not {self.values.shape}."
            )
        ends = (self.times[0], self.times[-1]) if span is None else span
        self.span = namespace(ends).asarray(ends, dtype=self.times.dtype)
        if is_traced(self.times):
            self._drift = None
            self._is_even = False
        else:
            self._drift, self._is_even = _evenness(self.times)

    def __call__(self, t: ArrayLike) -> Float[Array, ""]:
        """The value at time `t`, for one scenario."""
        scope = jax.named_scope(EVENLY_SAMPLED) if self._is_even else contextlib.nullcontext()
        with scope:
            left = self._segment(jnp.asarray(t))
            start = _at(self.times, left)
            end = _at(self.times, left + 1)
            start_value = _at(self.values, left)
            end_value = _at(self.values, left + 1)
            share = (t - start) / (end - start)
            # Unlike `clip`, `where` keeps the whole derivative at a share of exactly 0 or 1.
            share = jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))
            return start_value + (end_value - start_value) * share

    def spacing(self) -> ArrayLike:
        """The mean time between points."""
        return (self.times[-1] - self.times[0]) / (len(self.times) - 1)

    def next_corner(self, t: Float[Array, ""]) -> Float[Array, ""]:
        """The first of the `times` after `t`, where two straight lines meet; or infinity."""
        is_before_series = t < self.times[0]
        first_time = self.times[0]
        segment_end = _at(self.times, self._segment(t) + 1)
        corner = jnp.where(is_before_series, first_time, segment_end)
        return jnp.where(corner > t, corner, jnp.inf)

    def check_covers(self, name: str, start: float, end: float) -> None:
        """Raise unless `span` holds the times from `start` to `end`."""
        if is_traced(self.span):
            return
        first = self.span[0]
        last = self.span[1]
        slack = _ALLOWED_OVERRUN * (end - start)
        if start < first - slack or end > last + slack:
            raise InputError(
                f"{name} covers times {first:g} to {last:g}, but the horizon runs "
                f"from {start:g} to {end:g}. Give a longer series or a shorter horizon."
            )

    def _segment(self, t: Float[Array, ""]) -> Int[Array, ""]:
        """The index of the point that starts the segment holding `t`, or the nearest segment."""
        last = len(self.times) - 2
        if self._drift is None:
            points_so_far = jnp.searchsorted(self.times, t, side="right")
            return jnp.clip(points_so_far - 1, 0, last)

        # Guess the index as if the times were even, and then correct it one segment at a time.
        position = (t - self.times[0]) * (1 / self.spacing())
        index = jnp.clip(position, 0, last).astype(jnp.int32)
        for _ in range(self._drift):
            is_after_segment = t >= _at(self.times, index + 1)
            index += is_after_segment.astype(jnp.int32)
            is_before_segment = t < _at(self.times, jnp.minimum(index, last))
            index -= is_before_segment.astype(jnp.int32)
            index = jnp.clip(index, 0, last)
        return index


def _at(values: AnyArray, index: Int[Array, ""]) -> Float[Array, ""]:
    """`values[index]`, without the operations that would handle a negative index."""
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def _evenness(times: AnyArray) -> tuple[int | None, bool]:
    """The drift of a series' times, and whether steps of their mean spacing see every point.

    The drift is how many segments the times stray from an even grid, or `None` if it is large.
    """
    shortest_segment = (times[1:] - times[:-1]).min()
    mean_segment = (times[-1] - times[0]) / (len(times) - 1)
    if not shortest_segment > 0:  # This refuses NaN too.
        raise InputError("A series' times must increase.")
    positions = (times - times[0]) / mean_segment
    offsets = np.abs(positions - np.arange(len(times)))
    drift = math.ceil(offsets.max() - _DRIFT_OF_ROUNDING)
    if drift > _MOST_DRIFT:
        return None, False
    is_even = shortest_segment >= _SHORTEST_EVEN_SEGMENT * mean_segment
    return drift, bool(is_even)
