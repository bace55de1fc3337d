from . import files as files
from . import orbit as orbit
from .errors import BlocknormError as BlocknormError
from .errors import BlocknormWarning as BlocknormWarning
from .errors import ConvergenceError as ConvergenceError
from .errors import FileError as FileError
from .errors import FormatError as FormatError
from .errors import InputError as InputError
from .errors import MemoryLimitError as MemoryLimitError
from .errors import MissingExtraError as MissingExtraError
from .errors import PlanError as PlanError
from .errors import PrecisionError as PrecisionError
from .errors import SingularError as SingularError
from .model.chain import Chain as Chain
from .model.equations import NormalEquations as NormalEquations
from .model.groups import Ambiguity as Ambiguity
from .model.groups import Clock as Clock
from .model.groups import Group as Group
from .model.groups import InitialState as InitialState
from .model.groups import Pulses as Pulses
from .model.groups import Term as Term

__version__: str
