"""Importing changes nothing, and `configure` changes what it says."""

import pytest

from malariajax.config import _with_fast_loops
from tests.support import run_python

OURS = "xla_cpu_small_while_loop_byte_threshold=32768"
EXTRA = "--xla_backend_extra_options="


def test_without_configure_it_works_in_float32_and_says_so_once():
    run_python(
        """
import os, warnings, jax, malariajax as mj
from tests.problems import tank, tank_optimum
with warnings.catch_warnings(record=True) as said:
    warnings.simplefilter("always")
    solution = [mj.solve(tank) for _ in range(2)][1]
assert ["float32" in str(w.message) for w in said] == [True]
assert solution.converged and abs(solution.objective / tank_optimum()[0] - 1) < 1e-4
assert not jax.config.jax_enable_x64 and os.environ["XLA_FLAGS"] == ""
""",
        XLA_FLAGS="",
    )


def test_a_filled_cache_leaves_nothing_to_compile(tmp_path):
    code = f"""
import malariajax as mj
mj.configure(cache={str(tmp_path)!r})
import jax.monitoring
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
from tests.problems import tank
mj.solve(tank)
print(sum(event.endswith("cache_misses") for event in events))
"""
    assert [int(run_python(code)) > 0 for _ in range(2)] == [True, False]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("", EXTRA + OURS),
        ("--xla_dump_to=x", f"--xla_dump_to=x {EXTRA}{OURS}"),
        (f"{EXTRA}a=1 --b", f"{EXTRA}{OURS},a=1 --b"),
        (f"{EXTRA}{OURS}0", f"{EXTRA}{OURS}0"),
    ],
)
def test_the_users_flags_are_kept(before, after):
    assert _with_fast_loops(before) == after
