"""Where to put a new run, and making room for it among a plan's others."""

from collections.abc import Iterator

import numpy as np

from malariajax.control.switching.plans import ByInterval, Plan, Rulebook, Run, Switch

# How many lengths of a new run are tried, spaced evenly in their logarithm.
_LENGTHS_TRIED = 12
# A run may be pushed aside by this share of its switch's gap, or else by this many intervals.
# One that would have to go further is dropped, since it is better placed afresh.
_PARTS_OF_A_GAP = 3
_SHORT_PUSH = 2


def with_run(rules: Rulebook, plan: Plan, new: Run, may_push: bool = True) -> Plan:
    """The plan with one more run. Those in its way are pushed along, or else dropped."""
    switch = rules.switch_of(new.control)
    free = plan - rules.fixed
    own = switch.runs_in(free)
    excluded = [run for run in free if rules.excludes(run, new)]
    runs = [run for run in plan if run not in own and run not in excluded]
    furthest = max(switch.gap // _PARTS_OF_A_GAP, _SHORT_PUSH) if may_push else 0

    later = [run for run in own if run.start > new.start]
    earlier = [run for run in reversed(own) if run.start < new.start]
    for direction, side in ((1, later), (-1, earlier)):
        nearest = new
        for run in side:
            first, second = (nearest, run) if direction > 0 else (run, nearest)
            push = max(rules.soonest_after(first, second.control) - second.start, 0)
            pushed = run._replace(start=run.start + direction * push)
            if push <= furthest and rules.allows_run(pushed):
                runs.append(pushed)
                nearest = pushed
    return frozenset((*runs, new))


def new_runs(
    rules: Rulebook, plan: Plan, switch: Switch, gradient: ByInterval, places: int
) -> list[Run]:
    """Runs of one switch that may be worth adding to a plan, each at its highest level.

    They are those that carry a fixed run on; and for each control and length, the `places` lowest
    local minima of the gradient's sum under the run, and the best run that fits the plan as it is.
    """
    longest = int(min(switch.longest, rules.intervals))
    found = list(_carrying_on(rules, switch, longest))
    for control in switch.controls:
        for length in _lengths(switch, longest, rules.intervals):
            runs, sums = _at_every_start(rules, switch, control, length, gradient)
            by_sum = [start for start in np.argsort(sums).tolist() if sums[start] < np.inf]
            is_minimum = _local_minima(sums) | (len(sums) <= places)
            found += [runs[start] for start in by_sum if is_minimum[start]][:places]
            found += _first_that_fits(rules, plan, switch, [runs[start] for start in by_sum])
    return list(dict.fromkeys(found))


def rounded(rules: Rulebook, shares: ByInterval, threshold: float) -> Plan:
    """A plan near a relaxed schedule, whose levels are given as `shares` of their upper bounds.

    Runs are added greedily where the shares are most above the threshold.
    """
    plan = rules.fixed
    shortfall = threshold - shares
    while True:
        fitting = []
        for switch in rules.switches:
            fitting += new_runs(rules, plan, switch, shortfall, places=0)
        best = min(fitting, key=lambda run: run.sum_of(shortfall), default=None)
        if best is None or best.sum_of(shortfall) >= 0:
            return plan
        plan |= {best}


def _carrying_on(rules: Rulebook, switch: Switch, longest: int) -> Iterator[Run]:
    """Each run that would make one of the fixed runs longer."""
    if switch.stays_on:
        return
    for run in switch.runs_in(rules.fixed):
        so_far = run.stop - rules.true_start(run)
        for length in range(1, longest - so_far + 1):
            yield Run(run.stop, length, run.control, switch.high)


def _lengths(switch: Switch, longest: int, intervals: int) -> list[int | None]:
    """The lengths of a new run to try. `None` is to the end of the schedule."""
    if switch.stays_on:
        return [None]
    spaced = np.geomspace(switch.shortest, max(longest, switch.shortest), _LENGTHS_TRIED)
    lengths = np.unique(spaced.round()).astype(int)
    return lengths[lengths <= intervals].tolist()


def _at_every_start(
    rules: Rulebook, switch: Switch, control: int, length: int | None, gradient: ByInterval
) -> tuple[list[Run], np.ndarray]:
    """The run from each start, and the gradient's sum under it, or infinity if it is barred."""
    starts = np.arange(rules.intervals - (length or 1) + 1)
    stops = starts + length if length else np.full_like(starts, rules.intervals)
    # The sum over any stretch is a difference of two cumulative sums.
    summed = np.append(0, gradient[:, control].cumsum())
    barred = np.append(0, (~rules.allowed[:, control]).cumsum())
    sums = np.where(barred[stops] > barred[starts], np.inf, summed[stops] - summed[starts])
    runs = [
        Run(start, stop - start, control, switch.high) for start, stop in enumerate(stops.tolist())
    ]
    return runs, sums


def _local_minima(values: np.ndarray) -> np.ndarray:
    """Which entries are below their neighbours. Of a level stretch, the last counts."""
    padded = np.pad(values, 1, constant_values=np.inf)
    return (values <= padded[:-2]) & (values < padded[2:])


def _first_that_fits(rules: Rulebook, plan: Plan, switch: Switch, runs: list[Run]) -> list[Run]:
    """The first of `runs` that the plan can have with no other change; or none."""
    starts = [run.start for run in switch.runs_in(plan)]
    for run in runs:
        # This rules most out, and is much quicker than asking the rules.
        is_clear = all(abs(run.start - start) >= switch.gap for start in starts)
        if is_clear and rules.allows(plan | {run}):
            return [run]
    return []
