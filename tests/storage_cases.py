"""Runs that the tests of storage share with their subprocesses and with the stored fixtures."""

import contextlib
import os
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate

import jaxtemper as jt
from jaxtemper._record import Sums
from jaxtemper._run.monitor import Monitor
from jaxtemper._storage import codec, schema
from jaxtemper._storage.folder import Folder

ROOT = Path(__file__).parents[1]
START = {"u": 1.0, "v": jnp.zeros(1)}
TILTS = [0.0, 0.25, 0.5, 0.75, 1.0]
MALA = jt.replica_exchange(jt.kernels.mala())
# 21 chains divide evenly among neither two processes nor four devices.
SETTINGS = {"beta_min": 0.2, "num_temperatures": 3, "method": MALA, "num_chains": 21}


def potential(x, height=3.0, tilt=0.5):
    return height * (x["u"] ** 2 - 1) ** 2 + tilt * x["u"] + 0.5 * x["v"][0] ** 2


def is_right(x):
    return x["u"] > 0


def squares(x):
    return {"u": x["u"] ** 2, "v": x["v"] ** 2}


OBSERVABLES = {"right": is_right, "squares": squares}


def exact_right(beta=1.0, **parameters):
    def weight(u):
        return np.exp(-beta * potential({"u": u, "v": [0.0]}, **parameters))

    return integrate.quad(weight, 0, 6)[0] / integrate.quad(weight, -6, 6, points=[-1, 1])[0]


@contextlib.contextmanager
def quietly():
    """For runs that are too short to be trusted, where only the bits matter."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jt.TemperingWarning)
        yield


def run(key=0, target=potential, start=START, **changes):
    with quietly():
        settings = SETTINGS | {"num_warmup": 150, "num_samples": 200} | changes
        return jt.sample(key, target, start, **settings)


def sweep(grid, key=0, target=potential, **changes):
    settings = SETTINGS | {"num_warmup": 150, "num_samples": 200, "observables": OBSERVABLES}
    return jt.sweep(key, target, START, grid=grid, **(settings | changes))


def is_alike(x, y):
    return x["u"] * y["u"] > 0


def paired_run(**changes):
    """A stream with a pair observable and a profile."""
    measures = {"observables": OBSERVABLES, "pair_observables": {"alike": is_alike}}
    return run(**measures, profiles={"right": [-0.5, 0.5, 1.5]}, **changes)


def paired_sweep(**changes):
    """Five points, which divide evenly among neither two processes nor four devices."""
    pairs = {"alike": is_alike}
    with quietly():
        return sweep({"tilt": TILTS}, **{"pair_observables": pairs, "num_samples": 1000} | changes)


def round_well(x):
    return 0.5 * sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x))


def ridge(x):
    return 0.5 * (x["u"] + x["v"][0]) ** 2 + 5e3 * (x["u"] - x["v"][0]) ** 2


def ridge_run(**changes):
    """A run that learns a dense metric."""
    return run(target=ridge, **changes)


def two_widths(x):
    narrow, wide = ((x["u"] - c) ** 2 + x["v"][0] ** 2 for c in (1, -1))
    return jnp.logaddexp(jnp.log(400.0) - narrow / 2e-4, -wide / 8e-2)


def modes_run(**changes):
    """A run that jumps between two modes of equal weight, and bridges to them and to its prior."""
    posterior = jt.Posterior(lambda x: -round_well(x), two_widths)
    places = [START, {"u": -1.0, "v": jnp.zeros(1)}]
    return run(target=posterior, modes=places, beta_min=None, num_temperatures=6, **changes)


@contextlib.contextmanager
def without_annealing():
    with (
        mock.patch("jaxtemper._run.first_guess.num_walkers", return_value=0),
        mock.patch("jaxtemper._run.start.num_walkers", return_value=0),
    ):
        yield


def tuned_run(**options):
    """A run whose integrator warm-up tunes."""
    return run(method=jt.infinite_swap(), **options)


FAMILY = jt.Family(
    lambda both, rung: rung["beta"] * (both["rest"] + rung["tilt"] * both["u"]),
    lambda x: {"rest": potential(x, tilt=0.0), "u": x["u"]},
)
RUNGS = {"beta": [1.0, 0.5, 0.2], "tilt": [0.5, 0.2, 0.0]}


def family_run(**changes):
    ladder = {"ladder": RUNGS, "beta_min": None, "num_temperatures": None}
    return run(**{"target": FAMILY, "reference": None} | ladder | changes)


def fixed_run():
    """A short run that tunes nothing."""
    kernel = jt.kernels.mala(np.array([0.2, 0.3, 0.4]), scale=np.ones((3, 2)))
    ladder = {"betas": [1.0, 0.5, 0.2], "beta_min": None, "num_temperatures": None}
    return run(method=jt.replica_exchange(kernel), num_warmup=0, num_samples=12, **ladder)


def assert_same_bits(first, second):
    """Everything that two results hold: draws, ladder, sums and counts."""
    (tree, arrays), (other, others) = (
        codec.encode(schema.RECORD.stored(result._record)) for result in (first, second)
    )
    assert tree == other
    for a, b in zip(arrays.values(), others.values(), strict=True):
        assert a.tobytes() == b.tobytes()


def assert_same_sums(first, second):
    """Of the same draws, whose rounds may have been cut in other places."""
    found, expected = first._record[Sums].table, second._record[Sums].table
    assert np.array_equal(found.counts, expected.counts) and found.span == expected.span
    np.testing.assert_allclose(found.totals, expected.totals, 1e-6, 1e-6)
    np.testing.assert_allclose(found.nodes, expected.nodes, 1e-4, 1e-4)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@contextlib.contextmanager
def after_each_call(action):
    """Call `action(steps so far)` after every compiled call of a run."""
    should_stop, steps = Monitor.should_stop, []

    def spy(self, count):
        steps.append(count)
        action(sum(steps))
        return should_stop(self, count)

    with mock.patch.object(Monitor, "should_stop", spy):
        yield steps


class Crash(BaseException):
    pass


@contextlib.contextmanager
def crash_after_save():
    """Stop the run, with no chance to tidy up, as soon as a state is on the disk."""
    write = Folder.write

    def crashing(self, name, *args):
        checksum = write(self, name, *args)
        if name.startswith("state"):
            raise Crash
        return checksum

    with mock.patch.object(Folder, "write", crashing), contextlib.suppress(Crash):
        yield


def spawn(*arguments):
    """Start `storage_worker.py`."""
    environment = {
        **os.environ,
        "JAX_PLATFORMS": "cpu",
        "PYTHONPATH": str(ROOT),
        "no_proxy": "127.0.0.1",
    }
    command = [sys.executable, ROOT / "tests" / "storage_worker.py", *map(str, arguments)]
    return subprocess.Popen(
        command, env=environment, stderr=subprocess.STDOUT, stdout=-1, text=True
    )


def finish(*workers, status=0):
    try:
        outputs = [worker.communicate(timeout=600)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [status] * len(workers), "\n".join(outputs)


def tree_equal(first, second):
    return jax.tree.all(jax.tree.map(np.array_equal, first, second))
