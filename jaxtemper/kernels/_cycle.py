"""Several kernels in turn."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtemper._backend import PyTree, Stream, part, static
from jaxtemper._errors import checks
from jaxtemper._targets import Info, Path, Position, State
from jaxtemper.kernels._kernel import Kernel, Scaled


def _any_part(name: str) -> Any:
    return property(lambda self: any(getattr(kernel, name) for kernel in self.kernels))


@part
class Cycle(Kernel):
    _name = "cycle"
    kernels: tuple[Any, ...]
    _first: int = static(0)  # The place of the lead.

    _is_flat = _any_part("_is_flat")
    _has_gradient = _any_part("_has_gradient")
    _is_foreign = _any_part("_is_foreign")
    _is_users = _any_part("_is_users")
    _keeps_types = _any_part("_keeps_types")
    _has_acceptance: ClassVar[Any] = property(lambda self: self._lead._has_acceptance)

    @property
    def _parts(self) -> tuple[Kernel, ...]:
        return self.kernels

    @property
    def _lead(self) -> Any:
        return self.kernels[self._first]

    @property
    def _evaluations(self) -> int:
        return sum(kernel._evaluations for kernel in self.kernels)

    def _with_parts(self, change: Callable[[Kernel], Kernel]) -> Kernel:
        return dataclasses.replace(self, kernels=tuple(map(change, self.kernels)))

    def _tuned(self, **settings: Any) -> Kernel:
        """Other parts with nothing set take the lead's metric, and a step that suits a Gaussian."""

        def tuned(place: int, kernel: Any) -> Kernel:
            if place == self._first:
                return kernel._tuned(**settings)
            if not (_is_open(kernel) and kernel.scale is None and "scale" in settings):
                return kernel
            names = {"scale", "_frame", "metric"} & set(settings) & set(vars(kernel))
            (factor, power), size = kernel._usual_step, settings["scale"].shape[-1]
            return kernel._tuned(step_size=factor * size**power, **{n: settings[n] for n in names})

        parts = tuple(tuned(place, kernel) for place, kernel in enumerate(self.kernels))
        return dataclasses.replace(self, kernels=parts)

    def _user_calls(self, path: Path, held: Position, key: Array) -> PyTree:
        return [kernel._user_calls(path, held, key) for kernel in self.kernels]

    def _at_prior(self, path: Path, held: Position, key: Array) -> Any:
        """The move of one of the user's parts, chosen at random."""
        moves = [kernel._at_prior(path, held, key) for kernel in self.kernels if kernel._is_users]
        chosen = (key[0] % len(moves)).astype(jnp.int32)
        return jax.tree.map(lambda *x: jnp.stack(x)[chosen], *moves)

    def _move(self, stream: Stream, path: Path, state: State, betas: Array) -> tuple[State, Info]:
        reports = []
        for place, kernel in enumerate(self.kernels):
            state, info = kernel._move(stream.branch(place), path, state, betas)
            reports.append(info)
        # Warm-up steers the lead by its own report. An invalid energy counts whoever met it.
        invalid = jnp.any(jnp.stack([info.is_invalid for info in reports]), axis=0)
        counts = [info.num_evaluations for info in reports if info.num_evaluations is not None]
        return state, reports[self._first]._replace(
            is_invalid=invalid, num_evaluations=sum(counts) if counts else None
        )


def _is_open(kernel: Kernel) -> bool:
    return isinstance(kernel, Scaled) and kernel.step_size is None


def cycle(*kernels: Kernel) -> Kernel:
    """Each kernel in turn, such as HMC and a torsion move, or HMC and a spin flip.

    Beside `integer_walk`, `metropolis` or `custom`, integer and Boolean leaves keep their type, and
    only those move them. Warm-up tunes the first kernel with a gradient and no `step_size`, or else
    the first with no `step_size`, and the run reports that one's acceptance rate. Any other with
    nothing set takes its metric.

    >>> flip = jt.kernels.metropolis(lambda key, x: ({"s": -x["s"], "u": x["u"]}, 0.0))
    >>> jt.kernels.cycle(jt.kernels.hmc(), flip)
    cycle(kernels=(hmc(), metropolis()))
    """
    if not kernels:
        raise ValueError(
            "cycle needs at least one kernel, as in cycle(hmc(), metropolis(propose))."
        )
    for kernel in kernels:
        checks.instance("Each argument of cycle", kernel, Kernel, "jt.kernels.hmc()")
        if not kernel._is_exact or hasattr(kernel, "_mobility"):
            raise TypeError(
                f"{kernel!r} is an integrator, whose momentum and time-step bias a cycle cannot "
                "carry. Use jt.kernels.hmc() or mala() in its place."
            )
    parts = tuple(inner for kernel in kernels for inner in kernel._parts)
    merits = [
        (_is_open(k), isinstance(k, Scaled), k._has_gradient, k._has_acceptance) for k in parts
    ]
    return Cycle(parts, merits.index(max(merits)))
