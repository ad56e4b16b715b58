"""Print pip constraints that hold each dependency at the lowest version that we allow."""

import re
import sys
import tomllib
from pathlib import Path

DEVELOPERS_EXTRAS = {"test", "docs", "dev", "bench"}

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
requirements = set(project["dependencies"])
for extra, listed in project["optional-dependencies"].items():
    if extra not in DEVELOPERS_EXTRAS:
        requirements.update(x for x in listed if not x.startswith(project["name"]))

for requirement in sorted(requirements):
    if not re.fullmatch(r"[\w-]+>=[\d.]+", requirement):
        sys.exit(f"Give {requirement} a lower bound in pyproject.toml, as name>=version.")
    print(requirement.replace(">=", "=="))
