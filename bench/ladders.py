"""What tuned ladders are worth, in counts that do not depend on the machine."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxtemper as jt
from bench.figures import Table

NUM_CHAINS = 16
NUM_SAMPLES = 3000
HABITUAL_HOTTEST = 1e-3  # The last rung before β = 0 in a posterior's geometric ladder.


def logistic_regression() -> tuple[jt.Posterior, jax.Array]:
    """30 coefficients with standard normal priors, and 100 simulated outcomes."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(100, 30)) / 2
    signs = np.sign(design @ rng.normal(size=30) + rng.logistic(size=100))
    signed = jnp.asarray(signs[:, None] * design)
    posterior = jt.Posterior(
        lambda x: -0.5 * jnp.sum(x**2),
        lambda x: jnp.sum(jax.nn.log_sigmoid(signed @ x)),
        lambda key: jax.random.normal(key, (30,)),
    )
    return posterior, jnp.zeros(30)


def geometric_to(beta_max: float, beta_min: float, size: int, last: float) -> np.ndarray:
    if beta_min > 0:
        return np.geomspace(beta_max, beta_min, size)
    return np.append(np.geomspace(beta_max, last, size - 1), 0)


def best_geometric(result: jt.Result) -> np.ndarray:
    """Among geometric ladders of any size and last rung, the one predicted to be cheapest."""
    pool, (cold, hot) = result._pool, result.betas[[0, -1]]

    def cost(betas: np.ndarray) -> float:
        masses = pool.counts[:, None] * pool.weights(betas)[0]
        colder, hotter = masses[:, :-1], masses[:, 1:]
        overlap = np.sum(colder * (2 * np.cumsum(hotter, axis=0) - hotter), axis=0)
        return len(betas) * (1 + np.sum(1 / np.maximum(overlap, 1e-30) - 1))

    lasts = np.geomspace(1e-4, 0.3, 15) if hot == 0 else [hot]
    sizes = range(3, 4 * len(result.betas))
    return min((geometric_to(cold, hot, n, last) for n in sizes for last in lasts), key=cost)


def compare(name: str, target: object, start: object, cold: float, hot: float, **options) -> list:
    def sample(seed: int, **ladder) -> jt.Result:
        settings = {"num_chains": NUM_CHAINS, "num_samples": NUM_SAMPLES, "observables": {}}
        with warnings.catch_warnings():
            # The poor ladders are meant to be poor.
            warnings.simplefilter("ignore", jt.TemperingWarning)
            return jt.sample(seed, target, start, **ladder, **settings, **options, reference=None)

    def rate(result: jt.Result) -> float:
        return result.diagnostics.round_trips / len(result.betas)

    warmed = sample(0, beta_max=cold, beta_min=hot)
    size, fixed = len(warmed.betas), {"num_warmup": 1000}
    pilot = sample(1, betas=geometric_to(cold, hot, size, HABITUAL_HOTTEST), **fixed)
    tuned = [jt.tune_ladder(pilot, objective=o) for o in ("round_trips", "equal_barriers")]
    ladders = [tuned[0].betas, tuned[1].betas, warmed.betas, best_geometric(warmed)]
    runs = [sample(2 + i, betas=betas, **fixed) for i, betas in enumerate(ladders)]
    counts = [int(run.diagnostics.round_trips) for run in (pilot, *runs[:3])]
    gains = rate(runs[0]) / max(rate(pilot), 1e-9), float(tuned[0].gain)
    return [name, size, *counts, *gains, rate(runs[0]) / rate(runs[3])]


def round_trips() -> Table:
    ising, cluster = jt.systems.ising(16), jt.systems.lennard_jones(13)
    sweeps = jt.replica_exchange(jt.kernels.custom(ising.sweep))
    rows = [
        compare("Ising 16 × 16", ising.potential, ising.initial_position, 1.0, 0.1, method=sweeps),
        compare("Logistic regression", *logistic_regression(), 1.0, 0.0),
        compare(
            "LJ13", cluster.potential, cluster.initial_position, cluster.beta_max, cluster.beta_min
        ),
    ]
    counts = ("Geometric", '`"round_trips"`', '`"equal_barriers"`', "Warm-up")
    return Table(
        ("System", "Rungs", *counts, "Gain", "Predicted", "Gain on the best geometric"), rows
    )


def chaos() -> Table:
    """The response of LJ13's energy to its temperatures, by `jax.jvp` and by a wide difference."""
    cluster, step_size, num_chains, change = jt.systems.lennard_jones(13), 0.01, 64, 0.1
    windows = (25, 50, 100, 200, 400, 800)
    method = jt.infinite_swap(jt.integrators.baoab(step_size))
    betas = 1 / jnp.array([0.25, 0.3, 0.36])

    @jax.jit
    def window(keys: jax.Array, state: jt.State, shift: float) -> tuple:
        def run(shift: jax.Array) -> tuple:
            ladder = betas * jnp.exp(-shift)
            last, energy = jt.run(
                keys, method, cluster.potential, state, ladder, windows[-1],
                observe=lambda state, _: state.energy.mean(),
            )  # fmt: skip
            return energy, last

        return jax.jvp(run, (shift,), (1.0,), has_aux=True)

    keys = jax.random.split(jax.random.key(0), (4, num_chains))
    state = method.init(keys[0], cluster.potential, cluster.initial_position, betas)
    for warmup_keys in keys[1:3]:
        state = window(warmup_keys, state, 0.0)[2]
    slopes = np.asarray(window(keys[3], state, 0.0)[1], np.float64)
    up, down = (window(keys[3], state, shift)[0] for shift in (change, -change))
    differences = np.asarray(up - down) / (2 * change)

    def mean(values: np.ndarray) -> str:
        return f"{values.mean():.3g} ± {values.std(ddof=1) / num_chains**0.5:.2g}"

    rows = []
    for steps in windows:
        slope, difference = (values[:, :steps].mean(axis=1) for values in (slopes, differences))
        rows.append([steps, mean(slope), f"{np.median(np.abs(slope)):.3g}", mean(difference)])
    return Table(
        ("Window, in steps", "Gradient", "Its median size in a chain", "Finite difference"), rows
    )


def ladders() -> dict[str, Table]:
    return {"round_trips": round_trips(), "chaos": chaos()}
