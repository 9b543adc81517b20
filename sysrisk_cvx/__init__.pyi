from . import aggregation as aggregation
from . import allocation as allocation
from . import dependence as dependence
from . import distributions as distributions
from . import loss as loss
from . import risk as risk
from .engines.certificate import Certificate as Certificate
from .engines.conic import Program as Program
from .engines.result import Result as Result
from .errors import InfeasibleError as InfeasibleError
from .errors import InputError as InputError
from .errors import NumericalError as NumericalError
from .errors import SysRiskError as SysRiskError
from .errors import SysRiskWarning as SysRiskWarning
from .errors import UnboundedError as UnboundedError
from .measures import FirstAggregate as FirstAggregate
from .measures import FirstInject as FirstInject
from .scenarios import Scenarios as Scenarios
from .studies.problem import load_problem as load_problem
from .studies.scenario_file import read_scenarios as read_scenarios

__version__: str
