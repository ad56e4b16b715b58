"""The peers, each set up as its own manual suggests and given the same potential function."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import reddemcee
from tensorflow_probability.substrates import jax as tfp

import jaxtemper as jt
from bench.common import timed
from bench.problems import Problem

TFP_CHAINS = 64


class Score(NamedTuple):
    squared_error: float  # Of one run's estimate.
    seconds: float  # Of one run, without compilation.
    compile_seconds: float
    setting: str

    @property
    def cost(self) -> float:
        return self.squared_error * self.seconds

    def seconds_to(self, squared_error: float) -> float:
        """One compilation, and a run scaled to reach this error as if it had no bias."""
        return self.compile_seconds + self.cost / squared_error


def over_keys(run: Callable[[int], float], truth: float, num_keys: int, setting: str) -> Score:
    """Score by the mean squared error over keys. A first run, not counted, compiles."""
    _, first, _ = timed(lambda: run(num_keys))
    values, walls, compiling = zip(
        *(timed(functools.partial(run, k)) for k in range(num_keys)), strict=True
    )
    # Another key may call for another ladder size. Such a run counts for its error alone.
    seconds = float(np.mean([w for w, c in zip(walls, compiling, strict=True) if c == 0] or walls))
    squared_error = float(np.mean((np.array(values) - truth) ** 2))
    return Score(squared_error, seconds, max(0, first - seconds), setting)


def tfp_score(problem: Problem, truth: float, size: int, count: int, steps: int) -> Score:
    """ReplicaExchangeMC with `count` leapfrog steps, on a geometric ladder of `size` rungs."""
    system, warmup = problem.system, steps // 4
    betas = jt.geometric_ladder(system.beta_max, system.beta_min, size)
    rank = problem.starts(jax.random.key(0), 1).ndim - 1

    def log_prob(x: jax.Array) -> jax.Array:
        flat = x.reshape(-1, *x.shape[-rank:])
        return -jax.vmap(system.potential)(flat).reshape(x.shape[:-rank])

    @jax.jit
    def run(key: jax.Array, count: jax.Array) -> jax.Array:
        def make_kernel(target: Any) -> Any:
            # One step size for each rung, adapted over all chains.
            first = (0.02 / jnp.sqrt(betas / betas[0])).reshape(-1, *[1] * (rank + 1))
            inner = tfp.mcmc.HamiltonianMonteCarlo(target, first, count)
            return tfp.mcmc.DualAveragingStepSizeAdaptation(inner, int(0.6 * warmup))

        kernel = tfp.mcmc.ReplicaExchangeMC(
            log_prob,
            betas,
            make_kernel,
            swap_proposal_fn=tfp.mcmc.even_odd_swap_proposal_fn(1.0),
        )
        draws = tfp.mcmc.sample_chain(
            steps - warmup,
            problem.starts(key, TFP_CHAINS),
            kernel=kernel,
            num_burnin_steps=warmup,
            trace_fn=None,
            seed=jax.random.fold_in(key, 1),
        )
        return jax.lax.map(jax.vmap(system.observable), draws)

    program, compiling, _ = timed(lambda: run.lower(jax.random.key(0), jnp.int32(1)).compile())

    values, seconds, _ = timed(lambda: program(jax.random.key(0), jnp.int32(count)))
    estimates = problem.by_chain(values)
    # The chains are independent, so they give the variance; what is left over is bias.
    variance = estimates.var(ddof=1) / TFP_CHAINS
    bias = max(0, (estimates.mean() - truth) ** 2 - variance)
    return Score(
        float(variance + bias), seconds, compiling, f"{size} rungs, {count} leapfrog steps"
    )


def reddemcee_score(problem: Problem, truth: float, size: int, sweeps: int, num_keys: int) -> Score:
    """The stretch move with an adaptive ladder, and the likelihood of all walkers in one call."""
    system, dimension = problem.system, problem.dimension
    walkers, shape = max(64, 4 * dimension), problem.starts(jax.random.key(0), 1).shape[1:]
    energies = jax.jit(jax.vmap(lambda x: system.beta_max * system.potential(x.reshape(shape))))
    observe = jax.jit(jax.vmap(jax.vmap(lambda x: system.observable(x.reshape(shape)))))

    def vectorised(pairs: Any) -> list[tuple[float, float]]:
        positions, betas = zip(*pairs, strict=True)
        values = -np.nan_to_num(np.asarray(energies(np.array(positions, np.float32))), nan=np.inf)
        return list(zip((betas[0] * values).tolist(), values.tolist(), strict=True))

    def run(seed: int) -> float:
        np.random.seed(seed)
        betas = np.geomspace(1, system.beta_min / system.beta_max, size)
        sampler = reddemcee.PTSampler(walkers, dimension, None, None, betas=betas, vectorize=True)
        sampler.log_prob_fn = vectorised
        start = np.asarray(problem.starts(jax.random.key(seed), size, walkers))
        start = start.reshape(size, walkers, -1) + 0.02 * np.random.randn(size, walkers, dimension)
        sampler.run_mcmc(start, nsweeps=sweeps, nsteps=1, progress=False)
        cold = sampler.get_chain(discard=sweeps // 2)[0]
        return float(problem.by_chain(observe(cold.astype(np.float32))).mean())

    return over_keys(run, truth, num_keys, f"{size} rungs, {walkers} walkers")


def smc_score(
    posterior: jt.Posterior, size: int, truth: float, moves: int, target_ess: float, num_keys: int
) -> Score:
    """Adaptive tempered SMC with HMC, whose step size follows the acceptance rate."""
    hmc = blackjax.hmc.build_kernel()

    def sampler(step_size: Any) -> Any:
        def move(key: jax.Array, state: Any, log_density: Any) -> Any:
            return hmc(key, state, log_density, step_size, jnp.ones(size), 5)

        return blackjax.adaptive_tempered_smc(
            posterior.log_prior,
            posterior.log_likelihood,
            move,
            blackjax.hmc.init,
            {},
            blackjax.smc.resampling.systematic,
            target_ess,
            num_mcmc_steps=moves,
        )

    @jax.jit
    def evidence(key: jax.Array) -> jax.Array:
        def temper(loop: Any) -> Any:
            number, state, step_size, total = loop
            state, info = sampler(step_size).step(jax.random.fold_in(key, number), state)
            step_size *= jnp.exp(2 * (info.update_info.acceptance_rate.mean() - 0.85))
            return number + 1, state, step_size, total + info.log_likelihood_increment

        particles = jax.vmap(posterior.sample_prior)(
            jax.random.split(jax.random.fold_in(key, 0), 4096)
        )
        start = (1, sampler(1.0).init(particles), jnp.float32(1.5), jnp.float32(0))
        return jax.lax.while_loop(lambda loop: loop[1].tempering_param < 1, temper, start)[3]

    setting = f"{moves} HMC moves, target ESS {target_ess}"
    return over_keys(lambda seed: float(evidence(jax.random.key(seed))), truth, num_keys, setting)
