"""The few draws that a streaming run keeps."""

import dataclasses
from typing import Any

import jax
import numpy as np


@dataclasses.dataclass
class Sample:
    """Every `stride`-th draw of the first chains, in a bounded space. Results store its fields.

    Sums cannot serve parameters or bins that were not known when they were taken, and this can.
    """

    draws: Any = None  # `label`, `kept`, and the `energy` or else a family's `reduced`.
    stride: int = 1
    columns: Any = None  # Those of the observables that `kept` holds, if not all.

    def thinned(self, stride: int) -> "Sample":
        if stride <= self.stride:
            return self
        draws = jax.tree.map(lambda x: x[:: stride // self.stride], self.draws)
        return Sample(draws, stride, self.columns)

    def added(self, draws: dict[str, Any]) -> "Sample":
        parts = [draws] if self.draws is None else [self.draws, draws]
        return Sample(jax.tree.map(lambda *x: np.concatenate(x), *parts), self.stride, self.columns)

    def values(self, columns: np.ndarray) -> list[np.ndarray] | None:
        """Those columns of the observables, `(draw, replica, chain)`, if it holds them."""
        if self.columns is not None:
            if not np.isin(columns, self.columns).all():
                return None
            columns = np.searchsorted(self.columns, columns)
        return [self.draws["kept"][:, column] for column in columns]
