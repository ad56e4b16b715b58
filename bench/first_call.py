"""The README's first example in a fresh process: `python -m bench.first_call [CHECKOUT]`.

It is timed from the end of the imports, with an empty and with a filled persistent cache. Another
checkout of jaxtemper, if one is named, takes turns with this one.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bench.common import table

ROOT = Path(__file__).parents[1]
REPEATS = 9


def program() -> str:
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[0]
    return (
        "import time; launched = time.perf_counter()\nimport jax, jaxtemper; jax.devices()\n"
        f"began = time.perf_counter()\n{example}\n"
        "print(time.perf_counter() - began, time.perf_counter() - launched)"
    )


def seconds(checkout: Path, cache: str | None = None) -> list[float]:
    """Without the imports, and with them."""
    settings = {"PYTHONPATH": str(checkout)}
    if cache is not None:
        settings["JAX_COMPILATION_CACHE_DIR"] = cache
        settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    done = subprocess.run(
        [sys.executable, "-c", program()],
        cwd=checkout,
        env=os.environ | settings,
        capture_output=True,
        text=True,
        check=True,
    )
    return list(map(float, done.stdout.splitlines()[-1].split()))


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        seconds(ROOT, cache)
        cases = {"This checkout": (ROOT, None), "With a filled cache": (ROOT, cache)}
        if sys.argv[1:]:
            cases["The other checkout"] = (Path(sys.argv[1]).resolve(), None)
        times = np.array([[seconds(*case) for case in cases.values()] for _ in range(REPEATS)])
    ratios = np.median(times[:, :1] / times, axis=0)
    rows = zip(cases, *np.median(times, axis=0).T, *ratios.T, strict=True)
    head = ["Run", "Seconds", "With imports", "This checkout over it", "With imports"]
    print(table(head, list(rows)))


if __name__ == "__main__":
    main()
