"""Timing on a machine whose speed drifts."""

import time
from collections.abc import Callable, Mapping
from typing import Any


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that `work` takes, and its result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def race(works: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """The least time of each, run in turn so that all meet the same drift."""
    times = [[timed(work)[0] for work in works.values()] for _ in range(rounds)]
    return dict(zip(works, map(min, zip(*times, strict=True)), strict=True))
