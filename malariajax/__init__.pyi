from .analysis.burden import match_burden as match_burden
from .analysis.calibration import Calibration as Calibration
from .analysis.calibration import calibrate as calibrate
from .analysis.cases import Cases as Cases
from .climate.harmonics import Harmonics as Harmonics
from .climate.record import Climate as Climate
from .config import configure as configure
from .control.methods.direct import Direct as Direct
from .control.methods.relaxed import RelaxedSweep as RelaxedSweep
from .control.methods.sweep import Sweep as Sweep
from .control.problem import Problem as Problem
from .control.quantity import Quantity as Quantity
from .control.signal import Series as Series
from .control.simulate import simulate as simulate
from .control.solution import Simulation as Simulation
from .control.solution import Solution as Solution
from .control.solve import solve as solve
from .control.status import Status as Status
from .errors import InputError as InputError
from .files.cases import read_cases as read_cases
from .files.climate import read_climate as read_climate
from .files.dataset import to_dataset as to_dataset
from .models.compartments import Compartments as Compartments
from .models.compartments import Flow as Flow
from .models.presets import preset as preset

__version__: str
