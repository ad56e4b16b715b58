"""What XLA's CPU backend needs to run fast: options, tiles, threads and aligned memory."""

import contextlib
import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from jaxtemper._xla.cost import Cost
from jaxtemper._xla.settings import is_on_cpu

CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # At higher levels LLVM unrolls the loop over a tile's chains, and then fails to vectorise it.
    "xla_backend_optimization_level": 1,
}
# They compile in two thirds of the time, and later versions have dropped them.
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_SERIAL = "cpu-parallel-task-assigner"
_LITTLE_FIXED_WORK, _TINY_WORK = 1000, 4e4
_BRIEF_FACTOR = 100  # On what is tiny, for a run of a few hundred steps.
_MOST_ON_ONE_THREAD = 512
_FEWEST_DATA, _CACHED_NUMBERS = 256, 2**19


def loop_options(cost: Cost, work: float, workers: int, *, is_brief: bool) -> dict[str, Any]:
    """The compiler's options for a loop around this target, with so many operations in a force."""
    # Kernels of the old emitters are up to half as slow again, which a tiny run never feels.
    is_tiny = work < _TINY_WORK * (_BRIEF_FACTOR if is_brief else 1)
    # Where each core has a tile, cutting a kernel into tasks only makes them wait for each other.
    skipped = [_SERIAL] * (workers > 1)
    # Work on the data alone is shared by dozens of replicas, so only much of it needs hoisting.
    # Each value that is hoisted becomes a kernel, which takes longer to compile than it saves.
    if cost.fixed <= max(_LITTLE_FIXED_WORK, cost.operations / 4):
        skipped.append("while-loop-invariant-code-motion")
    options = CPU_OPTIONS | (_OLD_EMITTERS if is_tiny else {})
    return options | ({"xla_disable_hlo_passes": ",".join(skipped)} if skipped else {})


def lanes_at_once(cost: Cost) -> int:
    """For a target over many data, the replicas whose arrays stay in the cache; or 0 for all."""
    if cost.largest < _FEWEST_DATA:
        return 0
    return int(np.clip(_CACHED_NUMBERS // cost.largest, 32, 512))


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def thread_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(num_cores(), thread_name_prefix="jaxtemper")


def one_blas_thread(size: int) -> contextlib.AbstractContextManager[Any]:
    """A limit for the host's algebra on so many coordinates.

    After each call, BLAS's idle threads spin for a while on the cores that the chains need.
    """
    return _libraries().limit(limits=1 if size <= _MOST_ON_ONE_THREAD else None, user_api="blas")


_libraries = functools.cache(ThreadpoolController)


def tiling(
    lanes: int, devices: list[Any], numbers_per_chain: int, chains: int | None = None
) -> tuple[int, int, int]:
    """The number of tiles, the lanes in each over all devices, and the threads that run them.

    A lane is one chain, or a run of so many `chains`.
    """
    each, size = math.ceil(lanes / len(devices)), chains or 1
    if devices[0].platform != "cpu":
        return 1, each * len(devices), 1
    workers = max(1, min(num_cores(), each, each * size // 16)) if len(devices) == 1 else 1
    # A tile should fill the vector loops, and beyond that stay in the cache.
    wanted = max(1, int(np.clip(2**13 // numbers_per_chain, 32, 256 if chains else 512)) // size)
    tiles = workers * max(1, round(each / wanted / workers))
    width = math.ceil(each / tiles)
    width = width if width < 16 or chains else 8 * math.ceil(width / 8)
    tiles = math.ceil(each / width)
    return tiles, width * len(devices), min(workers, tiles)


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that JAX's CPU backend can read without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def quick_jit(fn: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` for a program that runs only a few times, so that compiling is its main cost."""
    return _Jitted(fn, _OLD_EMITTERS | {"xla_backend_optimization_level": 0}, options)


def light_jit(fn: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` for a program that runs some thousand times."""
    return _Jitted(fn, CPU_OPTIONS | _OLD_EMITTERS, options)


def scatter_jit(fn: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` for a tile's scatters, which the old emitters would turn into loops."""
    return _Jitted(fn, CPU_OPTIONS | {"xla_disable_hlo_passes": _SERIAL}, options)


class _Jitted:
    """`jax.jit`, with options for the compiler that only a CPU gets."""

    def __init__(self, fn: Callable[..., Any], on_cpu: dict[str, Any], options: Any) -> None:
        self._forms = jax.jit(fn, **options), jax.jit(fn, compiler_options=on_cpu, **options)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self._forms[is_on_cpu()](*args, **keywords)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._forms[is_on_cpu()], name)
