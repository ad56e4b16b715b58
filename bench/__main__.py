"""Measure, store the figures in bench/figures.json, and write the manual's tables from it."""

import argparse
import importlib
import os
import time
from pathlib import Path

from bench import figures

HEADLINE = {
    "peers": "against TFP, reddemcee and tempered SMC",
    "evidence": "against BlackJAX's nested sampler",
    "posteriors": "against NumPyro's NUTS; it needs --data",
    "molecule": "against replica exchange in OpenMM",
}
STUDIES = {
    "methods": "the cost of each method",
    "peptide": "the cost of each way to a peptide's rare basin",
    "nautilus": "against a sampler for costly likelihoods",
    "sweeps": "a sweep against one run of as many chains",
    "coverage": "how often an interval holds the truth",
    "alarms": "how often a warning is right",
    "bias": "the tuned integrator's time-step bias",
    "ladders": "what tuning a ladder by gradient gains",
}
_MODULES = {"peptide": "molecule", "nautilus": "evidence", "references": "posteriors"}


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    add = parser.add_subparsers(dest="command", required=True, metavar="COMMAND").add_parser
    for name, words in ({"headline": "the next four, in under 30 minutes"} | HEADLINE).items():
        command = add(name, help=words)
        command.add_argument("--data", type=Path, help="the folder of posteriordb's files")
    for name, words in STUDIES.items():
        add(name, help=words)
    references = add("references", help="posteriordb's answers, at the defaults")
    references.add_argument("--data", type=Path, required=True, help="the folder of its files")
    kit = add("gpu", help="known answers and speed on this device; it stores nothing")
    kit.add_argument("--out", type=Path, default=Path(__file__).with_name("results"))
    launches = add("launches", help="kernel launches and waits in a step, with no GPU")
    launches.add_argument("card", type=Path, help="XLA's description of a card, a .txtpb")
    versus = add("versus", help="our times over those of another checkout; it stores nothing")
    versus.add_argument("checkout", type=Path)
    pages = add("pages", help="write the manual's tables from the stored figures")
    pages.add_argument("files", type=Path, nargs="*", help="figures to add first, as gpu.json")
    options = parser.parse_args()
    if options.command == "posteriors" and options.data is None:
        parser.error("posteriors needs --data, the folder that bench/regressions.py describes")
    return options


def _measure(name: str, *arguments: Path) -> None:
    began = time.monotonic()
    tables = getattr(importlib.import_module(f"bench.{_MODULES.get(name, name)}"), name)(*arguments)
    from bench.common import machine

    figures.store(figures.FILE, tables, name, machine())
    print(*map(figures.markdown, tables.values()), sep="\n")
    print(f"{name} took {(time.monotonic() - began) / 60:.1f} minutes.\n", flush=True)
    figures.write_pages()


def main() -> None:
    options = _parse()
    if options.command == "pages":
        figures.write_pages(*options.files)
    elif options.command == "gpu":
        # The kit's processes share the card, so none may take most of its memory at once.
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
        importlib.import_module("bench.gpu").main(options.out)
    elif options.command == "versus":
        print(figures.markdown(importlib.import_module("bench.versus").versus(options.checkout)))
    elif options.command == "launches":
        os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")
        _measure("launches", options.card)
    else:
        for name in HEADLINE if options.command == "headline" else [options.command]:
            if name not in ("posteriors", "references"):
                _measure(name)
            elif options.data is not None:
                _measure(name, options.data)
            else:
                print("Without --data, the figures of the posteriors stay as they are.\n")


if __name__ == "__main__":
    main()
