"""The neighbourhood of the local search: the plans that are one move away from a plan.

A *run* is a stretch of intervals in which one control is on at one level, and a *plan* is a set of
runs. A *switch* is a group of controls of which one is on at a time, at a level from its `low` to
its `high`; its `gap` is the fewest intervals from one run's start to the next. No move changes the
*fixed* runs, which every plan has. If a switch `stays_on`, a run once begun goes on to the end.

`with_run` adds a run to a plan, and pushes those in its way along or else drops them.
"""

from collections.abc import Hashable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from malariajax.control.switching.placing import new_runs, with_run
from malariajax.control.switching.plans import ByInterval, Plan, Rulebook, Run, Switch

# Levels are kept to this many decimals, so that equal ones are found to be equal.
_DECIMALS = 3


class Move(NamedTuple):
    """A neighbouring plan.

    Attributes:
        key: Identifies the change whatever plan it is made to, so that its effect can be recalled.
            It may hold a run's `place`: its start, length and control.
        is_linear: Whether the gradient foretells its effect. It does not for a run that is shifted
            or swapped, since it sees the new one as added on top of the old.
    """

    plan: Plan
    key: Hashable
    is_linear: bool


def neighbours(
    rules: Rulebook, plan: Plan, gradient: ByInterval, steps: Sequence[float], places: int
) -> Iterator[Move]:
    """The moves from a plan. They may or may not keep the rules.

    Args:
        rules: Those of the scenario.
        plan: Where to move from.
        gradient: The derivative of what the search lowers in each level: (intervals, controls).
        steps: By how much a run's level may change. With none, levels are not searched: whatever
            evaluates a plan chooses them.
        places: How many of the best places to try for a new run of each control and length.
    """
    for switch in rules.switches:
        runs = switch.runs_in(plan - rules.fixed)
        for run in runs:
            yield from _of_one_run(rules, plan, run, steps)
        yield from _shifting_all(plan, switch, runs)
        yield from _making_room(rules, plan, switch, runs, gradient)
        # Join two successive runs into one, with the first's control and level.
        for first, second in pairwise(runs):
            joined = first._replace(length=second.stop - first.start)
            yield _linear(plan, plan - {first, second} | {joined})
        for new in new_runs(rules, plan, switch, gradient, places):
            yield from _with_new_run(rules, plan, new, runs, are_levels_searched=bool(steps))


def _of_one_run(rules: Rulebook, plan: Plan, run: Run, steps: Sequence[float]) -> Iterator[Move]:
    """Drop, shift, stretch, raise, lower, swap or split one of the plan's runs."""
    switch = rules.switch_of(run.control)
    rest = plan - {run}
    yield _linear(plan, rest)
    for by in (-1, 1):
        shifted = with_run(rules, rest, _shifted(switch, run, by))
        yield Move(shifted, (run.place, by), is_linear=False)
        with_other_end = run._replace(length=run.length + by)
        yield _linear(plan, with_run(rules, rest, with_other_end))
        with_other_start = run._replace(start=run.start + by, length=run.length - by)
        yield _linear(plan, with_run(rules, rest, with_other_start))
        for step in steps:
            level = switch.clipped(round(run.level + by * step, _DECIMALS))
            yield _linear(plan, rest | {run._replace(level=level)})
    for control in _alternatives(rules, run.control):
        swapped = run._replace(control=control, level=rules.switch_of(control).clipped(run.level))
        yield Move(with_run(rules, rest, swapped), (run.place, "to", control), is_linear=False)
    # Split it by switching off one interval, the hole.
    for hole in range(run.start + switch.shortest, run.stop - switch.shortest):
        before = run._replace(length=hole - run.start)
        after = run._replace(start=hole + 1, length=run.stop - hole - 1)
        yield _linear(plan, rest | {before, after})


def _alternatives(rules: Rulebook, control: int) -> list[int]:
    """The controls that could take this one's place: those that cannot be on beside it.

    They are the others of its switch, and of any exclusion (an `AtMostOne` rule) that names it.
    """
    alternatives = set(rules.switch_of(control).controls)
    for exclusion in rules.exclusions:
        if control in exclusion.controls:
            alternatives.update(exclusion.controls)
    return sorted(alternatives - {control})


def _shifting_all(plan: Plan, switch: Switch, runs: list[Run]) -> Iterator[Move]:
    """Shift all of a switch's `runs` together, if there are several."""
    if len(runs) < 2:
        return
    for by in (-1, 1):
        shifted = [_shifted(switch, run, by) for run in runs]
        key = (by, *(run.place for run in runs))
        yield Move(plan.difference(runs).union(shifted), key, is_linear=False)


def _making_room(
    rules: Rulebook, plan: Plan, switch: Switch, runs: list[Run], gradient: ByInterval
) -> Iterator[Move]:
    """Lay a switch's `runs` out afresh, with one more, as close together as the gap allows.

    No single move would add a run where the others leave no room between them. All the new runs are
    copies of the first. Of the layouts that keep the rules, this yields the one over which the
    gradient's sum is least.
    """
    # The last test is for a gap so short that it is the runs' own length that keeps them apart.
    if not runs or switch.stays_on or switch.gap <= runs[0].length + 1:
        return
    rest = plan.difference(runs)
    offsets = [switch.gap * number for number in range(len(runs) + 1)]
    layouts = [
        [runs[0]._replace(start=first + offset) for offset in offsets]
        for first in range(rules.intervals - offsets[-1])
    ]
    layouts.sort(key=lambda layout: sum(run.sum_of(gradient) for run in layout))
    for layout in layouts:
        if rules.allows(rest.union(layout)):
            yield Move(rest.union(layout), ("afresh", runs[0], len(runs)), is_linear=False)
            return


def _with_new_run(
    rules: Rulebook, plan: Plan, new: Run, runs: list[Run], are_levels_searched: bool
) -> Iterator[Move]:
    """The moves that add the run `new`, and those that put it in place of one of `runs`.

    `runs` are the plan's runs of the same switch. If levels are searched, `new` is added at the
    switch's lowest level and at its highest. If not, it is added at its own level in two ways:
    pushing the runs in its way along, and dropping them. In place of an old run, it takes that
    run's level.
    """
    switch = rules.switch_of(new.control)
    levels = dict.fromkeys((switch.low, switch.high)) if are_levels_searched else [new.level]
    for level in levels:
        yield _linear(plan, with_run(rules, plan, new._replace(level=level)))
    for old in runs:
        yield _linear(plan, with_run(rules, plan - {old}, new._replace(level=old.level)))
    if not are_levels_searched:
        yield _linear(plan, with_run(rules, plan, new, may_push=False))


def _shifted(switch: Switch, run: Run, by: int) -> Run:
    """The run `by` intervals later. One that stays on still reaches the end."""
    length = run.length - by if switch.stays_on else run.length
    return run._replace(start=run.start + by, length=length)


def _linear(plan: Plan, new: Plan) -> Move:
    """A move to `new` that the gradient foretells, keyed by the runs that it drops and adds."""
    return Move(new, (plan - new, new - plan), is_linear=True)
