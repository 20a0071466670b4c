import pytest

import malariajax as mj
from tests.runs.grids import VARY
from tests.small_model import problem


@pytest.fixture(scope="session")
def whole():
    """The grid's results, from one batch in memory."""
    return mj.run("solve", problem, vary=VARY)
