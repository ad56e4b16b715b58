"""The command line."""

import re
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

from jaxtemper.__main__ import main

plt.switch_backend("Agg")


def table(output):
    known = float(re.search(r"known answer +(\S+)", output)[1])
    rows = re.findall(r"with(?:out)? tempering +(\S+) ± (\S+)", output)
    return known, *np.array(rows, float)


@pytest.mark.slow
def test_command_line_with_only_the_core_dependencies():
    extras = ["matplotlib", "arviz", "xarray", "numpyro", "blackjax", "orbax"]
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
