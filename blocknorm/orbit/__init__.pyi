from .simulation import SimulatedArc as SimulatedArc
from .simulation import simulate as simulate
