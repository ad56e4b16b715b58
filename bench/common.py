"""Timing, fresh processes and the description of the machine."""

import json
import os
import platform
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

import jaxtemper as jt
from bench.figures import ROOT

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


def heard(fn: Callable[[], Any]) -> tuple[Any, list[str]]:
    """Return `fn()` and the library's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jt.TemperingWarning)
        value = fn()
    return value, [str(w.message) for w in caught if w.category is jt.TemperingWarning]


def fresh(fn: Callable[..., Any], *arguments: Any, checkout: Path = ROOT, devices: int = 1) -> Any:
    """Call a function of `bench` in a process of its own, so that it compiles everything.

    Its arguments and its value pass as JSON. The process gets the jaxtemper of `checkout`.
    """
    script = (
        f"import bench, json, sys; sys.path.insert(0, {str(checkout.resolve())!r}); import jax; "
        f"from {fn.__module__} import {fn.__name__} as fn; jax.devices(); "
        "print(json.dumps(fn(*json.loads(sys.argv[1])), default=float))"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script, json.dumps(arguments)],
        cwd=ROOT,
        env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)},
    )
    return json.loads(output.splitlines()[-1])


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    device = jax.devices()[0]
    card = f"{jax.device_count()} × {device.device_kind} with " * (device.platform != "cpu")
    cores = f"{os.cpu_count()} cores of an {names[0] if names else platform.machine()}"
    return f"{card}{cores}, under JAX {jax.__version__}"
