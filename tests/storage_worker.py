"""The subprocesses of the tests of checkpoints and devices: `storage_worker.py JOB ARGUMENTS`."""

import functools
import os
import signal
import sys
from pathlib import Path
from unittest import mock

import jax
import pytest


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def die_together():
    from jaxtemper._backend import processes

    processes.gathered(0)
    die()


def killed_after_steps(folder, count):
    import storage_cases as cases

    with cases.after_each_call(lambda steps: steps >= int(count) and die()):
        cases.run(checkpoint=folder, checkpoint_every=40)


def killed_in_save(folder):
    """Die with the new draws on the disk, and the new state not yet in its place."""
    import storage_cases as cases

    def dying(temporary, path, replace=Path.replace):
        return die() if path.name.startswith("state") else replace(temporary, path)

    with mock.patch.object(Path, "replace", dying):
        cases.run(checkpoint=folder, checkpoint_every=40)


def both_runs(folder, name):
    import storage_cases as cases

    # These runs are compared only up to rounding, and compiling is most of their cost.
    jax.config.update("jax_disable_most_optimizations", True)
    cases.fixed_run().save(folder / f"fixed-{name}")
    for count in (1000, 2000):
        options = {"observables": cases.OBSERVABLES, "checkpoint": folder / "checkpoint"}
        result = cases.run(num_samples=count, **options)
    result.save(folder / f"tuned-{name}")
    pairs = {"alike": cases.is_alike}
    cases.run(pair_observables=pairs, num_samples=1000).save(folder / f"pairs-{name}")
    # The sweep is killed as it draws, and the next worker takes it up.
    with cases.after_each_call(lambda steps: steps > 700 and die_together()):
        cases.paired_sweep(checkpoint=folder / "sweep", checkpoint_every=400)


def resumed_sweep(folder, name):
    import storage_cases as cases

    jax.config.update("jax_disable_most_optimizations", True)
    with cases.after_each_call(lambda steps: None) as steps:
        table = cases.paired_sweep(checkpoint=folder / "sweep", checkpoint_every=400)
    assert 0 < sum(steps) <= 600
    table.to_netcdf(folder / f"sweep-{name}", engine="scipy")


def devices(folder, is_resumed=False):
    jax.config.update("jax_num_cpu_devices", 4)
    assert jax.local_device_count() == 4
    if is_resumed:
        return resumed_sweep(Path(folder), "0")
    from jaxtemper._chains import loop

    prepare, advance = loop.compiled({})
    programs = []

    def lower(*arguments):
        programs.append(advance.lower(*arguments))
        with (Path(folder) / "programs").open("a") as file:
            file.write(programs[-1].compile().as_text())
        return programs[-1]

    with mock.patch.object(loop, "compiled", lambda *_: (prepare, mock.Mock(lower=lower))):
        both_runs(Path(folder), "0")


def on_unlike_hosts(folder, index):
    """The second host evaluates the target a little differently, as another kind of device does."""
    import storage_cases as cases

    from jaxtemper._landscape.landscape import Landscape

    def state(self, points, exact=Landscape.state, **options):
        return exact(self, points * (1 + 1e-3 * int(index)), **options)

    with mock.patch.object(Landscape, "state", state):
        cases.modes_run(num_warmup=None, num_samples=20).save(folder / f"unlike-{index}")
        with pytest.raises(ValueError, match="initial position is infinite"):
            cases.run(target=lambda x: x["u"] * jax.numpy.inf)


def process(folder, port, index, is_resumed=False):
    from jax._src.lib import _jax

    # JAX has no setting for where Gloo listens, and a test must stay on the loopback interface.
    gloo = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    with mock.patch.object(_jax, "make_gloo_tcp_collectives", gloo):
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(index),
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
        assert jax.process_count() == 2
    import storage_cases as cases

    from jaxtemper._storage.folder import Folder

    folder = Path(folder)
    (resumed_sweep if is_resumed else both_runs)(folder, index)
    if is_resumed:  # The first workers are killed before they get here.
        on_unlike_hosts(folder, index)
    # A fault that only process 0 meets must stop the other too, and not leave it waiting.
    failing = mock.patch.object(Folder, "write", side_effect=OSError("disk full"))
    with failing, pytest.raises(OSError, match="Process 0" if int(index) else "disk full"):
        cases.run(observables=cases.OBSERVABLES, checkpoint=folder / "failing")
    jax.distributed.shutdown()


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
