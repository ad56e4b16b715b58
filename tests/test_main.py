"""The command line."""

import re
import subprocess
import sys
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxtemper as jt
from jaxtemper.__main__ import main
from jaxtemper._selftest.cases import CASES, Outcome

plt.switch_backend("Agg")


def table(output):
    known = float(re.search(r"known answer +(\S+)", output)[1])
    rows = re.findall(r"with(?:out)? tempering +(\S+) ± (\S+)", output)
    return known, *np.array(rows, float)


@pytest.mark.slow
def test_command_line_with_only_the_core_dependencies():
    extras = ["matplotlib", "arviz", "xarray", "numpyro", "blackjax", "tensorstore"]
    script = (
        f"import runpy, sys; sys.modules.update(dict.fromkeys({extras}));"
        "runpy.run_module('jaxtemper', run_name='__main__')"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    known, (value, stderr), _ = table(done.stdout)
    assert known == pytest.approx(0.273101)
    assert abs(value - known) < 4.5 * stderr < 0.04


@pytest.mark.slow
def test_command_line_on_a_lattice_saves_a_plot(tmp_path, capsys):
    main(["ising", "--plot", str(tmp_path / "run.png")])
    known, (value, stderr), _ = table(capsys.readouterr().out)
    assert abs(value - known) < 4.5 * stderr < 0.02
    assert plt.imread(tmp_path / "run.png").std() > 0.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["triple_well"], "muller_brown"),
        (["--chains", "64"], "with --check"),
        (["--plot", "run"], ".png"),
        (["--plot", "no/such/run.png"], "folder"),
    ],
)
def test_command_line_refuses_before_it_runs(arguments, message, capsys):
    with pytest.raises(SystemExit):
        main(arguments)
    printed = capsys.readouterr()
    assert message in printed.err
    assert not printed.out


@pytest.mark.slow
def test_the_check_of_a_device_passes_here_and_can_fail(capsys):
    """The kit of `bench` runs the other cases."""
    own = {name: case for name, case in CASES.items() if name.startswith("Double well")}
    with mock.patch.dict(CASES, own, clear=True):
        main(["--check", "--chains", "32"])
    rows = [line for line in capsys.readouterr().out.splitlines() if line.startswith("| ")]
    assert len(rows) == 4 and all("| right" in row for row in rows[1:])
    wrong = {"Wrong": lambda *_: Outcome(jt.Estimate(1.0, 0.1), 2.0, 1)}
    with mock.patch.dict(CASES, wrong, clear=True), pytest.raises(SystemExit, match="wrong"):
        main(["--check"])
    assert "| 10.0 | FAILED |" in capsys.readouterr().out
