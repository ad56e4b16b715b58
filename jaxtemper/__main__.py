"""`python -m jaxtemper`: a test system with and without tempering, or a check of the device."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxtemper import kernels, plots, systems
from jaxtemper._errors.faults import TemperingWarning, require
from jaxtemper._estimate.result import Result
from jaxtemper._run.sample import sample
from jaxtemper._selftest.report import report
from jaxtemper._statistics.estimate import Estimate
from jaxtemper._tempering.replica_exchange import replica_exchange

_SYSTEMS = [name for name in systems.__all__ if name.islower()]
_NUM_CHAINS = 32
_NUM_SAMPLES = 1000


def main(arguments: Sequence[str] | None = None) -> None:
    options = _parse(arguments)
    if options.check:
        if not report(options.chains):
            sys.exit("Some answers were wrong on this device. Please report this table.")
        return
    system = getattr(systems, options.system)()
    print(f"{system.name}: {system.observable_name} at β = {system.beta_max:.4g}\n", flush=True)
    with warnings.catch_warnings():
        # The summary and the table report them, beside the run that they belong to.
        warnings.simplefilter("ignore", TemperingWarning)
        tempered = _run(system, beta_max=system.beta_max, beta_min=system.beta_min)
        print(tempered, end="\n\n", flush=True)
        # One replica gets the steps that all the rungs had together.
        size = len(tempered.betas)
        plain = _run(
            system,
            betas=[system.beta_max],
            num_warmup=size * tempered.num_warmup,
            thin=size,
            reference=None,
        )
        if options.plot is not None:
            plots.overview(tempered).savefig(options.plot, dpi=120)
    exact = None if system.exact is None else system.exact(system.beta_max)
    unknown = f"none; the lowest energy is {system.lowest_energy}"
    print(f"{'known answer':<19}{unknown if exact is None else format(exact, '.6g')}")
    print(f"{'with tempering':<19}{_outcome(tempered, system.observable_name, exact)}")
    print(f"{'without tempering':<19}{_outcome(plain, system.observable_name, exact)}")
    moves = _NUM_CHAINS * size * (tempered.num_warmup + _NUM_SAMPLES)
    print(f"\nEach run made {moves:,} local moves from the same start.")
    if options.plot is not None:
        print(f"The overview is in {options.plot}.")


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m jaxtemper",
        description="Sample a test system with and without tempering, beside its known answer.",
    )
    parser.add_argument(
        "system",
        nargs="?",
        default="double_well",
        choices=_SYSTEMS,
        metavar="SYSTEM",
        help=f"one of {', '.join(_SYSTEMS)} (default: %(default)s)",
    )
    parser.add_argument("--plot", type=Path, metavar="FILE", help="save an overview of the run")
    parser.add_argument(
        "--check",
        action="store_true",
        help="check known answers on this device, and print them with timings as a table",
    )
    parser.add_argument(
        "--chains", type=int, metavar="N", help="for --check (default: 64 on a CPU, else 4096)"
    )
    options = parser.parse_args(arguments)
    if options.chains is not None and not (options.check and options.chains >= 16):
        parser.error("--chains goes with --check, and must be at least 16")
    if options.check and options.plot is not None:
        parser.error("--check makes no plot: leave out --plot")
    if options.plot is not None:
        # Refuse now what would otherwise fail after the run.
        try:
            canvas = require("matplotlib.backend_bases", "plots").FigureCanvasBase
        except ImportError as error:
            parser.error(str(error))
        if options.plot.suffix[1:].lower() not in canvas.get_supported_filetypes():
            parser.error("--plot needs a file name that ends in a format: .png, .pdf or .svg")
        if not options.plot.parent.is_dir():
            parser.error(f"--plot needs a folder that exists, and {options.plot.parent} is none")
    return options


def _run(system: systems.System, **settings: Any) -> Result:
    return sample(
        0,
        system.potential,
        system.initial_position,
        method=None if system.sweep is None else replica_exchange(kernels.custom(system.sweep)),
        num_chains=_NUM_CHAINS,
        num_samples=_NUM_SAMPLES,
        observables={system.observable_name: system.observable},
        **settings,
    )


def _outcome(result: Result, name: str, exact: float | None) -> str:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TemperingWarning)
        estimate: Estimate = result.expectation(name)
    remarks = []
    if exact is not None:
        miss = abs(estimate.value - exact)
        is_far = miss >= 1000 * estimate.stderr
        size = f"{miss:.3g}" if is_far else f"{miss / estimate.stderr:.1f} standard errors"
        remarks.append(f"off by {size}")
    if not result.diagnostics.is_trustworthy or any(w.category is TemperingWarning for w in caught):
        remarks.append("failed a check")
    return f"{estimate!r:<21} {'; '.join(remarks)}".rstrip()


if __name__ == "__main__":
    main()
