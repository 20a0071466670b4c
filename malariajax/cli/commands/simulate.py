"""`malariajax simulate`: run scenarios with constant controls.

`study`, `run` and `output` each stand for a group of options, which `bundling` puts in their place.
"""

from malariajax.cli import bundles
from malariajax.cli.output import Output
from malariajax.cli.planning import finish
from malariajax.cli.running import RunSettings, run_study
from malariajax.studies.study import Study

PLACE = 20
EXAMPLE = "district --set spray=0.1 --vary nets=0:0.8:5"


@bundles.bundling
def simulate(study: Study, run: RunSettings, output: Output) -> None:
    """Run each scenario with constant controls.

    A control is at the level it is given, or at its upper bound if --controls names it, or at 0.
    """
    result = run_study("simulate", study, run)
    finish(result, run, output, plan=None)
