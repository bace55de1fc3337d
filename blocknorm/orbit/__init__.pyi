from .determination import determine as determine
from .result import DeterminedOrbit as DeterminedOrbit
from .simulation import SimulatedArc as SimulatedArc
from .simulation import simulate as simulate
