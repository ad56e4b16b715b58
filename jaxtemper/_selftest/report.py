"""The table of the checks, in Markdown."""

import platform
import time
from importlib import metadata

import jax
import numpy as np

from jaxtemper._backend import chosen_devices, is_on_cpu, num_cores
from jaxtemper._errors.faults import collected
from jaxtemper._selftest.cases import CASES, Outcome
from jaxtemper._statistics.error_bars import among
from jaxtemper._statistics.estimate import Estimate

_MOST_OFF = 4.5  # In standard errors. A sound run is so far off about once in 10,000.
_HEAD = (
    "Problem",
    "Estimate",
    "Known",
    "Off by",
    "Verdict",
    "First call, s",
    "Second, s",
    "Evaluations / s",
)


def report(num_chains: int | None) -> bool:
    """Print each row as it is found, and return whether all passed."""
    num_chains, devices = num_chains or (64 if is_on_cpu() else 4096), chosen_devices()
    print(
        f"jaxtemper {_version()}, JAX {jax.__version__}, Python "
        f"{platform.python_version()}; {len(devices)} × {devices[0].device_kind} and {num_cores()} "
        f"cores; {jax.dtypes.canonicalize_dtype(float)}; {num_chains:,} chains.\n"
    )
    print(_line(_HEAD), "|---" * len(_HEAD) + "|", sep="\n", flush=True)
    remarks, has_passed = list[str](), True
    for name, case in CASES.items():
        try:
            with collected() as messages:
                began, first = time.perf_counter(), case(0, num_chains)
                middle, second = time.perf_counter(), case(1, num_chains)
                seconds = middle - began, time.perf_counter() - middle
        except ImportError as error:
            cells, messages = ["", "", "", "not run", "", "", ""], [str(error)]
        except Exception as error:  # On a new device, any error is a finding to report.
            cells = ["", "", "", "FAILED", "", "", ""]
            messages = [f"{type(error).__name__}: {error}"]
        else:
            cells = judged([first, second], bool(messages)) + [f"{x:.1f}" for x in seconds]
            cells.append(f"{second.num_evaluations / seconds[1]:.2g}")
        has_passed &= "FAILED" not in cells
        remarks += [f"- {name}: {message}" for message in messages]
        print(_line((name, *cells)), flush=True)
    print(
        "\nEach problem ran on two keys, and the first call includes compilation. A row shows the "
        "estimate that is furthest off, in its standard errors.",
        *[""] * bool(remarks),
        *remarks,
        sep="\n",
    )
    return has_passed


def judged(outcomes: list[Outcome], has_warned: bool) -> list[str]:
    """The estimate that is furthest off, its known value, by how much, and the verdict."""
    value, stderr, exact = map(
        np.hstack, zip(*((*x.estimate, x.exact) for x in outcomes), strict=True)
    )
    off = np.nan_to_num(np.abs(value - exact) / stderr, nan=np.inf)
    worst, is_right = np.argmax(off), off.max() < among(_MOST_OFF, len(off))
    return [
        repr(Estimate(value[worst], stderr[worst])),
        f"{exact[worst]:.6g}",
        f"{off[worst]:.1f}",
        ("right, but warned" if has_warned else "right") if is_right else "FAILED",
    ]


def _version() -> str:
    try:
        return metadata.version("jaxtemper")
    except metadata.PackageNotFoundError:
        return "from a checkout"


def _line(cells: tuple[str, ...]) -> str:
    return f"| {' | '.join(cells)} |"
