"""Run the benchmarks named on the command line, or all of them."""

import pkgutil
import subprocess
import sys
from pathlib import Path

from bench.common import machine

_NOT_BENCHMARKS = {
    "__main__",
    "alanine",
    "alchemy",
    "common",
    "narrow",
    "nested",
    "picture",
    "problems",
    "regressions",
    "rivals",
}


def main() -> None:
    found = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    known = [name for name in found if name not in _NOT_BENCHMARKS]
    chosen = sys.argv[1:] or known
    if unknown := set(chosen) - set(known):
        sys.exit(f"There is no benchmark {', '.join(unknown)}. Choose from {', '.join(known)}.")
    print(machine())
    for name in chosen:
        print(f"\n## {name}\n", flush=True)
        # A process each: a child inherits the peak memory of whatever ran before it.
        subprocess.run([sys.executable, "-c", f"from bench.{name} import main; main()"], check=True)


if __name__ == "__main__":
    main()
