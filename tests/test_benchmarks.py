"""The suite's tables are right. Nothing here is timed."""

from benchmarks import peers
from benchmarks.solvers import Entry, roster
from tests.support import ROOT, same_worker


@same_worker("kenya")
def test_an_added_solver_is_scored_beside_ours():
    added = roster.from_file(f"{ROOT}/examples/own_solver.py:solve", 2)
    found = peers.compare("kenya-endemic", [Entry(roster.DEFAULT, "", roster.ours, 3), added])
    assert [row["solved"] for row in found["entries"]] == [1, 0]
    assert found["entries"][1]["worst_excess"] > 1e-4
