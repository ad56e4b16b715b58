"""What a step costs beside bare Langevin dynamics, how the weights scale, and compile times."""

import functools
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxtemper as jt
from bench.common import fastest, machine, table, timed
from bench.problems import problems
from jaxtemper._xla.cpu import CPU_OPTIONS
from jaxtemper._xla.fusion import materialize
from jaxtemper._xla.lanes import lanes
from jaxtemper._xla.streams import Purpose, Stream

CHAINS = 256
_IS_CPU = jax.default_backend() == "cpu"


def bare(
    system: Any, replicas: int, chains: int, steps: int, leaps: int = 0
) -> list[Callable[[], Any]]:
    """Ways to take `steps` untempered steps: plain JAX, and the library's layout and noise.

    With `leaps`, a step is one draw of noise and that many leapfrog steps, with no test.
    """
    start = system.initial_position
    start = start(jax.random.key(0)) if callable(start) else start
    gradient = jax.grad(lambda flat: system.potential(flat.reshape(start.shape)))

    def dynamics(force: Any, noise: Any, x: jax.Array) -> jax.Array:
        def leap(_: Any, carry: Any) -> Any:
            x = materialize(carry[0] + 1e-4 * carry[1])
            return x, carry[1] - 1e-4 * force(x)

        def step(index: jax.Array, x: jax.Array) -> jax.Array:
            if leaps:
                x, momentum = jax.lax.fori_loop(0, leaps, leap, (x, noise(index, x)))
                return x + 1e-4 * momentum
            return x - 1e-6 * force(x) + 1e-4 * noise(index, x)

        return jax.lax.fori_loop(0, steps, step, x)

    @jax.jit
    def plain(x: jax.Array) -> jax.Array:
        def noise(index: jax.Array, x: jax.Array) -> jax.Array:
            return jax.random.normal(jax.random.fold_in(jax.random.key(0), index), x.shape)

        return dynamics(jax.vmap(gradient), noise, x)

    @functools.partial(jax.jit, compiler_options=CPU_OPTIONS if _IS_CPU else None)
    def tiled(keys: jax.Array, x: jax.Array) -> jax.Array:
        return dynamics(lanes(gradient), lambda i, x: Stream(keys, i).normal(Purpose.NOISE, x), x)

    def in_tiles(width: int) -> Any:
        keys = jax.random.bits(jax.random.key(0), (2, width))
        x = jnp.broadcast_to(start.reshape(-1, 1, 1), (start.size, replicas, width))
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            return list(
                pool.map(lambda _: tiled(keys, x).block_until_ready(), range(chains // width))
            )

    widths = [w for w in (32, 64, 128) if w < chains] if _IS_CPU else [chains]
    flat = jnp.tile(start.ravel(), (replicas * chains, 1))
    return [functools.partial(in_tiles, w) for w in widths] + [lambda: plain(flat)] * (not leaps)


def averaged_step(
    system: Any, ends: tuple[float, float], size: int, step_size: float | None, steps: int
) -> tuple[Any, ...]:
    """The cost of a force is the difference between a long run and a short one.

    Without a step size the method is `infinite_swap()`, and with one it is Euler-Maruyama's.
    """
    integrator = None if step_size is None else jt.integrators.euler_maruyama(step_size)
    sample = functools.partial(
        jt.sample, 0, system.potential, system.initial_position, num_chains=CHAINS, observables={}
    )
    ladder = {"beta_max": ends[0], "beta_min": ends[1], "num_temperatures": size}
    options = {"method": jt.infinite_swap(integrator), "num_warmup": 400, "num_samples": 4}

    def run(thin: int) -> jt.Result:
        return sample(**ladder, **options, thin=thin, reference=None)

    result, _, compiling = timed(lambda: run(8))
    moves = int(result.method.integrator._evaluations)
    thin = steps // 4 // moves
    ours = (lambda: run(1 + thin).betas), (lambda: run(1).betas)
    long, short, *others = fastest(*ours, *bare(system, size, CHAINS, steps // 4), repeats=2)
    mine = 1e9 * (long - short) / (4 * thin * moves * size * CHAINS)
    best, plain = (4e9 * x / (steps * size * CHAINS) for x in (min(others), others[-1]))
    found, weights = result.diagnostics, result.method.weights or "in time"
    facts = (size, f"{found.overlap.mean():.2f}", weights, f"{found.weights_error:.0e}")
    return (system.name, *facts, mine, best, plain, mine / best, compiling)


def default_step(problem: Any) -> tuple[Any, ...]:
    """The share of the default method's sampling time that noise and leapfrog steps need."""
    jax.clear_caches()
    (_, result), first, _ = timed(lambda: problem.solve(0, reference=None))
    _, again, _ = timed(lambda: problem.solve(0, reference=None))
    size, leaps = len(result.betas), int(result.method.kernel.num_leapfrog_steps)
    system, steps = problem.system, 2000
    options = {"betas": result.betas, "method": result.method, "num_warmup": 0}

    def run(count: int) -> Any:
        return jt.sample(
            0, system.potential, system.initial_position, num_samples=count, **options
        ).betas

    floor = bare(system, size, result.num_chains, steps, leaps)
    long, short, *others = fastest(lambda: run(steps + 50), lambda: run(50), *floor, repeats=3)
    nanoseconds = 1e9 * (long - short) / (steps * size * result.num_chains)
    return (
        problem.name,
        size,
        leaps,
        nanoseconds,
        f"{min(others) / (long - short):.0%}",
        first - again,
    )


def weights_scaling() -> list[tuple[Any, ...]]:
    @jax.jit
    def repeated(energy: jax.Array, betas: jax.Array) -> jax.Array:
        def step(_: Any, energy: jax.Array) -> jax.Array:
            return energy + 1e-6 * jt.weights.banded(3)._sums(energy, betas).drift_scale

        return jax.lax.fori_loop(0, 200, step, energy)

    def on_a_ladder(size: int) -> Callable[[], Any]:
        betas = jnp.asarray(0.8 ** np.arange(size), jnp.float32)[:, None]
        energy = jax.random.gamma(jax.random.key(0), 50.0, (size, CHAINS)) / betas
        return functools.partial(repeated, energy, betas)

    sizes = (10, 100)
    times = np.array(fastest(*map(on_a_ladder, sizes), repeats=30)) / 200
    return list(zip(sizes, 1e6 * times, times / times[0], strict=True))


def main() -> None:
    warnings.simplefilter("ignore", jt.TemperingWarning)  # These runs are too short to mix.
    print(machine(), end="\n\n")
    wells, cluster = jt.systems.many_well(), jt.systems.lennard_jones(13)
    rows = [
        averaged_step(wells, (8.0, 0.03), 16, None, 24_000),
        averaged_step(cluster, (150.0, 2.2), 16, None, 4800),
        averaged_step(wells, (8.0, 0.03), 16, 1e-3, 6000),
        averaged_step(cluster, (150.0, 2.2), 16, 1e-4, 2400),
        averaged_step(wells, (1.0, 0.1), 64, 1e-3, 1600),
        averaged_step(cluster, (10.0, 2.2), 64, 1e-4, 600),
    ]
    head = (
        "System",
        "Rungs",
        "Overlap",
        "Weights",
        "η error",
        "ns",
        "Best bare, ns",
        "Plain JAX, ns",
    )
    print(table((*head, "Ratio to best", "Compile, s"), rows))
    head = (
        "Problem",
        "Rungs",
        "Leapfrog steps",
        "ns per replica",
        "Forces and noise",
        "Compile, s",
    )
    print(table(head, [default_step(problem) for problem in problems()]))
    print(table(("Rungs", "Band of width 3, µs for 256 chains", "Ratio"), weights_scaling()))


if __name__ == "__main__":
    main()
