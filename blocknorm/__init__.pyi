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

__version__: str
