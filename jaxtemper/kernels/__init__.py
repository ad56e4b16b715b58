"""Local moves for `jt.replica_exchange`. Each leaves its rung's distribution exactly invariant."""

from jaxtemper.kernels._blackjax import from_blackjax
from jaxtemper.kernels._cycle import cycle
from jaxtemper.kernels._hmc import hmc, mala
from jaxtemper.kernels._integers import integer_walk
from jaxtemper.kernels._metropolis import custom, metropolis, random_walk

__all__ = [
    "custom",
    "cycle",
    "from_blackjax",
    "hmc",
    "integer_walk",
    "mala",
    "metropolis",
    "random_walk",
]
