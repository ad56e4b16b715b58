"""The one call."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxtemper._chains import Monitor, alone
from jaxtemper._errors.faults import warn
from jaxtemper._methods.method import Method
from jaxtemper._result.result import Result
from jaxtemper._sample.driver import Driver
from jaxtemper._sample.goals import checked_goals
from jaxtemper._sample.request import check_plan, checked_seconds
from jaxtemper._sample.tracing import Measures, check_inputs
from jaxtemper._storage.checkpoint import checked_interval
from jaxtemper._xla import host_driven, repeatable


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
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    thin: int = 1,
    observables: Mapping[str, Callable[[Any], Any]] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: int | None = None,
    progress: bool | None = None,
    watch: Mapping[str, Callable[[Any], Any]] | None = None,
    max_stderr: Mapping[Any, float] | None = None,
    min_ess: float | None = None,
    max_seconds: float | None = None,
    reference: str | None = "auto",
    modes: Sequence[Any] | None = None,
    ladder: Any = None,
    pair_observables: Mapping[str, Callable[[Any, Any], Any]] | None = None,
    profiles: Mapping[str, Any] | None = None,
) -> Result:
    """Warm up, sample, and warn of every reason to doubt the run.

    An interrupt during sampling returns the draws so far.

    Args:
        key: A JAX key or an integer seed.
        target: A potential `V(x)`, sampled as exp(-βV), a `Posterior` or a `Family`. `x` is one
            configuration, any pytree. Data passed through `jax.tree_util.Partial` is traced.
        initial_position: One configuration, or a function from a key to one.
        betas: A ladder, used as given.
        beta_max: Without `betas`: the coldest rung.
        beta_min: Without `betas`: the hottest rung. For a posterior it defaults to 0.
        num_temperatures: Without `betas`: the number of rungs. By default warm-up chooses it.
        method: By default `replica_exchange(kernels.hmc(), swaps=swaps.gibbs())`, or
            `kernels.random_walk()` in it if JAX cannot differentiate the target.
        num_chains: The independent sets of replicas. On a CPU 64 by default, and with `max_stderr`
            or `min_ess` as many as suit the target's cost. An accelerator gets as many as fill it.
        num_warmup: Steps of warm-up. By default it lasts until the run has settled, up to 10,000
            steps, and as many again for the pilot that tunes an integrator's ladder.
        num_samples: The draws kept in each chain. By default 2,000. With `max_stderr` or `min_ess`
            it is the most to draw, and there is no default.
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
        max_stderr: `{quantity: bound}`. Draw until each standard error is this small, and no check
            of convergence fails. A quantity is `"log_evidence"`, `"energy"`, an observable's name
            or a function of `x`. A goal out of reach ends in a warning with its projected cost.
        min_ess: Draw until each watched quantity has this effective sample size at the coldest
            rung, and no check of convergence fails.
        max_seconds: Return what there is by then, warm-up included. Compilation counts, but
            cannot be cut short.
        reference: With `"auto"`, warm-up looks for modes and fits a mixture to them. That serves
            jumps between the modes and the evidence, where it pays. `None` turns all of it off.
        modes: A list of places in or near modes that you know of, each shaped as the initial
            position. The chains' starts count as such too.
        ladder: For a `Family`, in place of the temperatures: any pytree whose leaves have one row
            for each rung. It is used as given, and the first rung plays the coldest.
        pair_observables: `{name: f(x, y)}`. Each is averaged over pairs of independent chains at
            one rung, as a spin glass's overlap is, and `expectation` takes its name.
        profiles: `{name: edges}`, for an observable that is one number or two. Its histogram in
            these bins is summed too, for `free_energy_profile(name)`.

    >>> potential = lambda x: 10 * (x[0] ** 2 - 1) ** 2 + 0.5 * x[0] + 0.5 * x[1] ** 2
    >>> result = jt.sample(jax.random.key(0), potential, jnp.zeros(2), beta_min=0.05)
    >>> abs(result.expectation(lambda x: x[0] > 0).value - 0.273) < 0.01
    True
    """
    given, monitor = dict(locals()), Monitor(progress, checked_seconds(max_seconds))
    Measures(observables, watch, pair_observables).checked()
    goals, observables = checked_goals(max_stderr, min_ess, observables, pair_observables)
    plan, every = check_plan(target, given, goals), checked_interval(checkpoint, checkpoint_every)
    measures = Measures(observables, watch, pair_observables)
    inputs, plan = check_inputs(key, target, initial_position, plan, measures, modes, profiles)
    with (
        repeatable(checkpoint is not None),
        monitor,
        Driver(inputs, plan, monitor, checkpoint, every) as driver,
    ):
        alone(driver.warm_up())
        alone(driver.draw())
        result = driver.build_result()
    for message in result.diagnostics.warnings:
        warn(message)
    return result
