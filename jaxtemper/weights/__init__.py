"""Ways to compute η and R_j for `jt.infinite_swap`."""

from jaxtemper.weights._choices import banded, exact
from jaxtemper.weights._hmm import hmm

__all__ = ["banded", "exact", "hmm"]
