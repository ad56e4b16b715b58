"""Two nested samplers, each set up as its own manual suggests, for `bench.evidence`."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxtemper as jt

NUM_LIVE = 1000


class Model(NamedTuple):
    posterior: jt.Posterior
    size: int
    from_cube: Callable[[np.ndarray], np.ndarray]  # The prior's quantile function.
    truth: float


def normal_quantiles(width: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda uniform: width * special.ndtri(uniform)


def nss(model: Model, num_keys: int) -> dict[str, Any]:
    """BlackJAX's nested slice sampler: the evidences, the time of a run, and that of compiling."""
    posterior, steps = model.posterior, max(5, 2 * model.size)
    sampler = blackjax.nss(posterior.log_prior, posterior.log_likelihood, steps, NUM_LIVE // 10)

    def evidence(key: jax.Array) -> jax.Array:
        def is_open(loop: Any) -> jax.Array:
            return loop[1].integrator.logZ_live - loop[1].integrator.logZ > -3

        def step(loop: Any) -> Any:
            return loop[0] + 1, sampler.step(jax.random.fold_in(key, loop[0]), loop[1])[0]

        live = jax.vmap(posterior.sample_prior)(
            jax.random.split(jax.random.fold_in(key, 0), NUM_LIVE)
        )
        total = jax.lax.while_loop(is_open, step, (1, sampler.init(live)))[1].integrator
        return jnp.logaddexp(total.logZ, total.logZ_live)

    began = time.perf_counter()
    program = jax.jit(evidence).lower(jax.random.key(0)).compile()
    compiled = time.perf_counter()
    values = [float(program(jax.random.key(key))) for key in range(num_keys)]
    seconds = (time.perf_counter() - compiled) / num_keys
    return {"values": values, "seconds": seconds, "compile": compiled - began}


def by_nautilus(model: Model, goal: float, most_seconds: float) -> dict[str, Any]:
    """Its error is about 1 / √n_eff. The likelihood is compiled, and takes whole batches.

    It works on one core, and the time is that core's.
    """
    import nautilus  # It takes seconds to import, and most runs do not need it.

    began, batch = time.process_time(), jax.jit(jax.vmap(model.posterior.log_likelihood))
    sampler = nautilus.Sampler(
        model.from_cube,
        lambda x: np.asarray(batch(x.astype(np.float32)), np.float64),
        n_dim=model.size,
        vectorized=True,
        seed=0,
    )
    is_done = sampler.run(n_eff=goal**-2, discard_exploration=True, timeout=most_seconds)
    found = {"value": float(sampler.log_z), "evaluations": int(sampler.n_like)}
    return found | {"seconds": time.process_time() - began, "is_done": bool(is_done)}
