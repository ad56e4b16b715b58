"""Numbers with error bars."""

import math
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np

_MOST_DIGITS = 9


class Estimate(NamedTuple):
    """A value and its standard error, each a float, an array or a pytree of them.

    `value ± 1.96 stderr` is a 95% interval, also when few chains or batches stand behind it.

    >>> jt.Estimate(0.27512, 0.0043)
    0.275 ± 0.004
    """

    value: Any
    stderr: Any

    def __float__(self) -> float:
        return float(self.value)

    def __sub__(self, other: Any) -> NoReturn:
        raise TypeError(
            "An Estimate is a pair, and cannot know whether two errors are independent. For two "
            "separate runs, write jt.Estimate(a.value - b.value, np.hypot(a.stderr, b.stderr))."
        )

    def __repr__(self) -> str:
        def show(value: float, stderr: float) -> _Bare:
            texts = np.vectorize(_rounded, otypes=[object])(value, stderr)
            return _Bare(np.array2string(texts, formatter={"all": str}, separator=", "))

        return repr(jax.tree.map(show, self.value, self.stderr))

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec}} ± {self.stderr:{spec}}" if spec else repr(self)


class Profile(NamedTuple):
    """A free energy along a coordinate: bin centres, values and standard errors.

    For a surface `centres` is a pair of arrays, and `value[i, j]` lies at `centres[0][i]` and
    `centres[1][j]`.
    """

    centres: Any
    value: np.ndarray
    stderr: np.ndarray


class _Bare(str):
    def __repr__(self) -> str:
        return str(self)


def _rounded(value: float, stderr: float) -> str:
    """Show the error to one digit, or two if it starts with 1 or 2, and the value to match."""
    if not (math.isfinite(value) and 0 < stderr < math.inf):
        return f"{value:.6g} ± {stderr:.2g}"
    places = -math.floor(math.log10(stderr / 3))
    if -4 < places < 9:
        return f"{round(value, places):.{max(places, 0)}f} ± {stderr:.{max(places, 0)}f}"
    digits = math.floor(math.log10(max(abs(value), stderr))) + places
    if digits >= _MOST_DIGITS:  # The rest is rounding.
        return f"{value:.{_MOST_DIGITS}g} ± {stderr:.1e}"
    return f"{value:.{max(digits, 0)}e} ± {stderr:.1e}"
