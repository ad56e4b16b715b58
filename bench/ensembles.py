"""Memory and time of large ensembles and of saves.

Run with `python -m bench.ensembles`, or add `--small` to try the script. Linux or macOS.
"""

import functools
import json
import os
import platform
import resource
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxtemper as jt
from jaxtemper._storage.checkpoint import Checkpoint

IS_SMALL = "--small" in sys.argv
NUM_CHAINS, NUM_RUNGS = (160, 4) if IS_SMALL else (4096, 32)
NUM_STEPS = 16
SAVED_SECONDS = 2 if IS_SMALL else 35


def timed(job: Callable[[], Any]) -> float:
    began = time.perf_counter()
    job()
    return time.perf_counter() - began


def stream(num_chains: int, num_samples: int, **options: Any) -> jt.Result:
    """The many-well with a fixed ladder and kernel, so that every step costs the same."""
    system = jt.systems.many_well()
    return jt.sample(
        0,
        system.potential,
        system.initial_position,
        betas=np.geomspace(1, system.beta_min, NUM_RUNGS),
        method=jt.replica_exchange(jt.kernels.hmc(0.1, num_leapfrog_steps=4)),
        num_chains=num_chains,
        num_warmup=10,
        num_samples=num_samples,
        observables={"right": system.observable},
        progress=False,
        **options,
    )


def peak_bytes(num_samples: int) -> int:
    """The peak resident memory of a fresh process that makes one run and one estimate."""
    command = [sys.executable, "-m", "bench.ensembles", "--peak", str(num_samples)]
    return json.loads(subprocess.check_output(command + ["--small"] * IS_SMALL))


def memory() -> list[tuple[str, str]]:
    short, long = peak_bytes(NUM_STEPS), peak_bytes(10 * NUM_STEPS)
    size = f"{NUM_CHAINS:,} chains × {NUM_RUNGS} rungs"
    return [
        (f"Peak memory, {size}, {NUM_STEPS} draws", f"{short / 1e9:.2f} GB"),
        ("The same with ten times the draws", f"{long / 1e9:.2f} GB ({long / short - 1:+.1%})"),
    ]


def chains() -> list[tuple[str, str]]:
    seconds = []
    for count in (NUM_CHAINS // 10, NUM_CHAINS // 10 * 10):
        stream(count, 1)
        seconds.append(timed(functools.partial(stream, count, 3 * NUM_STEPS)))
    few, many = seconds
    label = f"Time for {NUM_CHAINS // 10:,} chains, and for ten times as many, once compiled"
    return [(label, f"{few:.2f} s, {many:.2f} s ({many / few:.1f} ×)")]


def saves() -> list[tuple[str, str]]:
    """One long run, ended by an interrupt as soon as it has run for long enough."""
    offer, spent, sent = Checkpoint.offer, [], []

    def timed_offer(*arguments: Any, is_needed: bool) -> None:
        spent.append(timed(lambda: offer(*arguments, is_needed=is_needed)))

    def interrupt() -> None:
        sent.append(time.perf_counter())
        os.kill(os.getpid(), signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    stream(NUM_CHAINS, 1)
    timer = threading.Timer(SAVED_SECONDS, interrupt)
    with tempfile.TemporaryDirectory() as path, mock.patch.object(Checkpoint, "offer", timed_offer):
        import orbax.checkpoint  # noqa: F401

        timer.start()
        total = timed(lambda: stream(NUM_CHAINS, 10**6, checkpoint=path))
        delay = time.perf_counter() - sent[0]
    return [
        (
            f"Saves at the default interval in a run of {total:.0f} s, with the last",
            f"{sum(spent):.2f} s ({sum(spent) / total:.1%})",
        ),
        ("From an interrupt of that run to its result, with a save", f"{delay:.1f} s"),
    ]


def main() -> None:
    # These runs are far too short to settle, and a cache on disk would hide the compilations.
    warnings.simplefilter("ignore", jt.TemperingWarning)
    jax.config.update("jax_enable_compilation_cache", False)
    if "--peak" in sys.argv:
        stream(NUM_CHAINS, int(sys.argv[sys.argv.index("--peak") + 1])).expectation("right")
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(peak * (1 if sys.platform == "darwin" else 1024))
        return
    print("| Measure | Result |\n|---|---|")
    for part in (memory, chains, saves):
        for label, figure in part():
            print(f"| {label} | {figure} |", flush=True)
    print(f"\nJAX {jax.__version__}, {jax.devices()[0].device_kind}, {platform.machine()}")


if __name__ == "__main__":
    main()
