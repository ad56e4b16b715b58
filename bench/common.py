"""Timing, tables and the description of the machine."""

import os
import platform
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax

_compiling = [0.0]


def _listen(event: str, seconds: float, **_: Any) -> None:
    if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
        _compiling[0] += seconds


jax.monitoring.register_event_duration_secs_listener(_listen)


def timed(fn: Callable[[], Any]) -> tuple[Any, float, float]:
    """Return `fn()`, its wall seconds, and the seconds of them spent lowering and compiling."""
    compiled, began = _compiling[0], time.perf_counter()
    result = jax.block_until_ready(fn())
    return result, time.perf_counter() - began, _compiling[0] - compiled


def warm_seconds(fn: Callable[[], Any]) -> float:
    """The time of a call that has been made before, less anything that it compiles again."""
    _, seconds, compiling = timed(fn)
    return seconds - compiling


def fastest(*fns: Callable[[], Any], repeats: int = 5) -> list[float]:
    """The best time of each function. They take turns, so that they share any slow spell."""
    rounds = [[timed(fn)[1] for fn in fns] for _ in range(repeats + 1)]
    return [min(times) for times in zip(*rounds[1:], strict=True)]


def table(head: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    def line(cells: Sequence[Any]) -> str:
        return (
            "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |"
        )

    return "\n".join([line(head), "|" + "---|" * len(head), *map(line, rows)]) + "\n"


def rounded(ratio: float) -> str:
    """Two significant figures, with no exponent."""
    return f"{float(f'{ratio:.2g}'):,.10g}"


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return (
        f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores; "
        f"{jax.device_count()} × {jax.devices()[0].device_kind}; "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )
