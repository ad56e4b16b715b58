"""The compiler's options for each kind of program. A platform gets only its own."""

import contextlib
import contextvars
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.stages import Wrapped

from jaxtemper._backend.cost import Cost
from jaxtemper._backend.programs import programs
from jaxtemper._backend.pytrees import PyTree
from jaxtemper._backend.settings import holding, platform

CPU_OPTIONS: dict[str, object] = {
    "xla_cpu_prefer_vector_width": 512,
    # At higher levels LLVM unrolls the loop over a tile's chains, and then fails to vectorise it.
    "xla_backend_optimization_level": 1,
}
# They compile in two thirds of the time, and later versions have dropped them.
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_SERIAL = "cpu-parallel-task-assigner"
_ONE_VECTOR = 16
_LITTLE_FIXED_WORK, _TINY_WORK = 1000, 4e4
_BRIEF_FACTOR = 100  # On what is tiny, for a run of a few hundred steps.
_is_repeatable = contextvars.ContextVar("whether every bit must be repeatable", default=False)


def repeatable(is_wanted: bool) -> contextlib.AbstractContextManager[None]:
    """While it holds, a program gives the same bits in every process that compiles it.

    A GPU otherwise adds a scatter's terms in any order, and picks its kernels by timing them. It
    then sorts the terms, which takes about eight times the launches.
    """
    return holding(_is_repeatable, is_wanted)


def _here(on_cpu: dict[str, Any]) -> dict[str, Any]:
    on_gpu = {"xla_gpu_deterministic_ops": True} if _is_repeatable.get() else {}
    return {"cpu": on_cpu, "gpu": on_gpu, "cuda": on_gpu, "rocm": on_gpu}.get(platform(), {})


def loop_options(
    cost: Cost, work: float, workers: int, lanes: int, *, is_brief: bool
) -> dict[str, object]:
    """The compiler's options for a loop around this target, with so many operations in a force.

    `lanes` are the replicas in a tile.
    """
    # Kernels of the old emitters are up to half as slow again, which a tiny run never feels.
    is_tiny = work < _TINY_WORK * (_BRIEF_FACTOR if is_brief else 1)
    # Where each core has a tile, cutting a kernel into tasks only makes them wait for each other.
    skipped = [_SERIAL] * (workers > 1)
    # Work on the data alone is shared by dozens of replicas, so only much of it needs hoisting.
    # Each value that is hoisted becomes a kernel, which takes longer to compile than it saves.
    if cost.fixed <= max(_LITTLE_FIXED_WORK, cost.operations / 4):
        skipped.append("while-loop-invariant-code-motion")
    options = CPU_OPTIONS | (_OLD_EMITTERS if is_tiny else {})
    if lanes == _ONE_VECTOR:  # LLVM aborts on what the old emitters make of 2 × 8, under AVX-512.
        options |= dict.fromkeys(_OLD_EMITTERS, True)
    return _here(options | ({"xla_disable_hlo_passes": ",".join(skipped)} if skipped else {}))


def quick_jit(fn: Callable[..., PyTree], **options: object) -> Wrapped:
    """`jax.jit` for a program that runs only a few times, so that compiling is its main cost."""
    return _Jitted(fn, _OLD_EMITTERS | {"xla_backend_optimization_level": 0}, options)


def light_jit(fn: Callable[..., PyTree], **options: object) -> Wrapped:
    """`jax.jit` for a program that runs some thousand times."""
    return _Jitted(fn, CPU_OPTIONS | _OLD_EMITTERS, options)


def wide_jit(fn: Callable[..., PyTree], **options: object) -> Wrapped:
    """`jax.jit` for thousands of lanes. The old emitters are slower, and make loops of scatters."""
    return _Jitted(fn, CPU_OPTIONS | {"xla_disable_hlo_passes": _SERIAL}, options)


def _copy(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return functools.wraps(fn)(lambda *args, **keywords: fn(*args, **keywords))


class _Jitted:
    """`jax.jit`, with the options for the platform that each call finds."""

    def __init__(
        self, fn: Callable[..., PyTree], on_cpu: dict[str, object], options: PyTree
    ) -> None:
        self._on_cpu = on_cpu
        # JAX keeps what it has compiled for as long as the function lives, so each gets a copy.
        self._with = programs(
            lambda chosen: jax.jit(_copy(fn), compiler_options=dict(chosen) or None, **options)
        )

    def __call__(self, *args: object, **keywords: object) -> PyTree:
        return self._form(*args, **keywords)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._form, name)

    @property
    def _form(self) -> Callable[..., PyTree]:
        return self._with(tuple(_here(self._on_cpu).items()))
