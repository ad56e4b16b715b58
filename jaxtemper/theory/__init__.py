"""The analysis of infinite swapping by Lu and Vanden-Eijnden, as objects to compute with.

`HarmonicLadder` shows why a ladder needs many rungs, and `GridProcess` why swaps should be fast.
"""

from jaxtemper.theory._grid import GridProcess
from jaxtemper.theory._harmonic import HarmonicLadder

__all__ = ["GridProcess", "HarmonicLadder"]
