"""The one call."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from jaxtemper._chains import Monitor
from jaxtemper._errors.faults import warn
from jaxtemper._methods.method import Method
from jaxtemper._result.result import Result
from jaxtemper._sample.driver import Driver
from jaxtemper._sample.request import check_inputs, check_plan
from jaxtemper._storage.checkpoint import checked_interval
from jaxtemper._xla import host_driven


@host_driven
def sample(
    key: Any,
    target: Any,
    initial_position: Any,
    *,
    betas: Any = None,
    beta_max: float = 1.0,
    beta_min: float | None = None,
    num_temperatures: int | None = None,
    method: Method | None = None,
    num_chains: int = 64,
    num_warmup: int | None = None,
    num_samples: int = 2000,
    thin: int = 1,
    observables: Mapping[str, Callable[[Any], Any]] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: int | None = None,
    progress: bool | None = None,
    watch: Mapping[str, Callable[[Any], Any]] | None = None,
) -> Result:
    """Warm up, sample, and warn of every reason to doubt the run.

    An interrupt during sampling returns the draws so far.

    Args:
        key: A JAX key or an integer seed.
        target: A potential `V(x)`, sampled as exp(-βV), or a `Posterior`. `x` is one
            configuration, any pytree. Data passed through `jax.tree_util.Partial` is traced.
        initial_position: One configuration, or a function from a key to one.
        betas: A ladder, used as given.
        beta_max: Without `betas`: the coldest rung.
        beta_min: Without `betas`: the hottest rung. For a posterior it defaults to 0.
        num_temperatures: Without `betas`: the number of rungs. By default warm-up chooses it.
        method: By default `replica_exchange(kernels.hmc(), swaps=swaps.gibbs())`, or
            `kernels.random_walk()` in it if JAX cannot differentiate the target.
        num_chains: The independent sets of replicas.
        num_warmup: Steps of warm-up. By default it lasts until the run has settled, up to 10,000
            steps, and as many again for the pilot that tunes an integrator's ladder.
        num_samples: The draws kept in each chain.
        thin: The steps between draws.
        observables: `{name: function}`. Their sums are kept in place of the positions, so memory
            does not grow with the run.
        checkpoint: A folder to save to. The same call again resumes, and a larger `num_samples`
            extends the run.
        checkpoint_every: The steps between saves. By default the clock decides: 30 seconds, or
            50 times as long as a save takes if that is more.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.
        watch: `{name: function}`. The slow quantities that warm-up waits for and the checks look
            at, in place of the coordinates. The energy and the `observables` are always watched.

    >>> potential = lambda x: 10 * (x[0] ** 2 - 1) ** 2 + 0.5 * x[0] + 0.5 * x[1] ** 2
    >>> result = jt.sample(jax.random.key(0), potential, jnp.zeros(2), beta_min=0.05)
    >>> abs(result.expectation(lambda x: x[0] > 0).value - 0.273) < 0.01
    True
    """
    plan, every = check_plan(target, locals()), checked_interval(checkpoint, checkpoint_every)
    inputs, plan = check_inputs(key, target, initial_position, plan, observables, watch)
    with Monitor(progress) as monitor, Driver(inputs, plan, monitor, checkpoint, every) as driver:
        driver.warm_up()
        driver.draw()
        result = driver.build_result()
    for message in result.diagnostics.warnings:
        warn(message)
    return result
