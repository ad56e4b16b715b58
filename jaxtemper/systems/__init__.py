"""Test systems with known answers.

Each constructor returns a `System`: a potential, a bad start, a range of β, and the exact
values that a correct sampler must reproduce.
"""

from jaxtemper.systems._gaussian_mixture import gaussian_mixture
from jaxtemper.systems._ising import ising
from jaxtemper.systems._lennard_jones import lennard_jones
from jaxtemper.systems._muller_brown import muller_brown
from jaxtemper.systems._system import System
from jaxtemper.systems._wells import double_well, harmonic, many_well

__all__ = [
    "System",
    "double_well",
    "gaussian_mixture",
    "harmonic",
    "ising",
    "lennard_jones",
    "many_well",
    "muller_brown",
]
