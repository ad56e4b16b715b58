"""The arguments of `jt.sample`, checked before anything is compiled."""

import dataclasses
from typing import Any

import numpy as np

from jaxtemper import _checks
from jaxtemper._faults import warn
from jaxtemper._ladders import check_ends, checked_ladder
from jaxtemper._methods.method import Method
from jaxtemper._methods.replica_exchange import replica_exchange
from jaxtemper._targets import Posterior


@dataclasses.dataclass(frozen=True)
class Request:
    """Either `betas` is given, or `ends` is."""

    method: Any
    betas: np.ndarray | None
    ends: tuple[float, float] | None
    num_temperatures: int | None
    num_chains: int
    num_warmup: int | None
    num_samples: int
    thin: int

    @classmethod
    def of(
        cls,
        target: Any,
        *,
        betas: Any,
        beta_max: Any,
        beta_min: Any,
        num_temperatures: Any,
        method: Any,
        num_chains: Any,
        num_warmup: Any,
        num_samples: Any,
        thin: Any,
    ) -> "Request":
        if _checks.is_traced((betas, beta_max, beta_min, method, target)):
            raise TypeError("jt.sample cannot run under jit, vmap or grad. Use jt.run there.")
        method = replica_exchange() if method is None else method
        _checks.instance("method", method, Method, "jt.replica_exchange(jt.kernels.hmc())")
        is_posterior, ends = isinstance(target, Posterior), None
        if num_temperatures is not None:
            num_temperatures = _checks.count("num_temperatures", num_temperatures)
        if betas is None:
            ends = _ends(beta_max, beta_min, num_temperatures, is_posterior)
            if _has_setting_per_rung(method):
                raise ValueError(
                    "The method has a setting for each rung, so the rungs may not move. "
                    "Pass the ladder as betas."
                )
            if num_temperatures is not None:
                method._reordered(np.arange(num_temperatures))
        else:
            if beta_min is not None or num_temperatures is not None or beta_max != 1.0:
                raise ValueError(
                    "Pass either betas, a ladder to use as it is, or beta_max, beta_min and "
                    "num_temperatures, for warm-up to place the rungs; not both."
                )
            betas = checked_ladder(betas, allow_zero=is_posterior)
            if betas[0] == 1 and len(betas) > 1 and np.all(np.diff(betas) > 0):
                warn(
                    "betas rises from exactly 1, as a list of temperatures would. It is taken as "
                    f"inverse temperatures, so the coldest rung is β = {betas[-1]:.4g}. If they "
                    "are temperatures, pass their reciprocals; if not, list them coldest first."
                )
            order = np.argsort(-betas, kind="stable")
            method, betas = method._reordered(order), betas[order]
        request = cls(
            method,
            betas,
            ends,
            num_temperatures,
            _checks.count("num_chains", num_chains),
            None if num_warmup is None else _checks.count("num_warmup", num_warmup, 0),
            _checks.count("num_samples", num_samples),
            _checks.count("thin", thin),
        )
        if request.num_samples * request.thin + (request.num_warmup or 0) > 2e9:
            raise ValueError("A chain can take at most 2e9 steps. Use more chains and fewer steps.")
        return request


def _ends(
    beta_max: Any, beta_min: Any, size: int | None, is_posterior: bool
) -> tuple[float, float]:
    beta_max = _checks.positive("beta_max", beta_max)
    if beta_min is None:
        if size == 1:
            return beta_max, beta_max
        if not is_posterior:
            raise ValueError(
                "A potential needs a ladder. Pass beta_min, an inverse temperature hot enough to "
                "cross its barriers (about 1/height), or the whole ladder as betas."
            )
        return beta_max, 0.0
    if np.ndim(beta_min) == 0 and beta_min == 0:
        checked_ladder([beta_max, 0], allow_zero=is_posterior)
    else:
        beta_min = _checks.positive("beta_min", beta_min)
    check_ends(beta_max, beta_min, size)
    return beta_max, float(beta_min)


def _has_setting_per_rung(method: Any) -> bool:
    kernel = method._kernel
    return (
        np.ndim(getattr(kernel, "step_size", 0)) > 0
        or np.ndim(getattr(kernel, "scale", 0)) > 1
        or getattr(method, "log_weights", None) is not None
    )
