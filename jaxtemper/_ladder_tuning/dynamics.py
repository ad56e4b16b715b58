"""Tuning a ladder by gradients through short windows of the averaged dynamics."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike
from scipy import special

from jaxtemper._backend import Function, Key, PyTree, fingerprint, host_driven, one_key, wrap_key
from jaxtemper._errors import checks
from jaxtemper._errors.faults import SamplingError, warn
from jaxtemper._ladder_tuning import descent
from jaxtemper._ladder_tuning.descent import TunedLadder
from jaxtemper._ladders.ordered import ladder_parameters, ordered_ladder
from jaxtemper._targets import Info, Position, State, UserTarget, as_position, as_target, path_type
from jaxtemper._tempering.infinite_swap import InfiniteSwap
from jaxtemper._tempering.method import Method
from jaxtemper._tempering.run import run

# The loss and the parameters are logs, so a sound gradient is of the order of the loss or of 1.
_EXPLOSION = 100.0
_MOST_WEIGHTS_ERROR = 1e-2
_MOST_SPREAD = 0.35  # Of log B over the gaps: about a sixth in their widths.


class WindowReport(NamedTuple):
    """What one window showed."""

    loss: Array
    betas: Array
    barriers: Array
    faults: Array  # The share of steps that blew up.
    weights_error: Array
    is_skipped: Array | np.ndarray | None = None


@host_driven
def tune_ladder_by_dynamics(
    key: Key,
    target: UserTarget,
    initial_position: Position,
    *,
    initial_betas: ArrayLike | Sequence[float],
    method: Method,
    objective: str | Callable[[Array, Array, Array], ArrayLike] = "equal_barriers",
    optimizer: optax.GradientTransformation | None = None,
    num_steps: int = 100,
    window: int = 50,
    num_chains: int = 32,
    num_warmup: int = 500,
    free_hot_end: bool = False,
) -> TunedLadder:
    """Place the rungs with no pilot run, by gradients through the averaged dynamics.

    Each step of the optimiser runs the chains on for one window and differentiates a loss of that
    window in the ladder. It returns the last ladder. With a pilot at hand, `tune_ladder` is
    cheaper and more accurate.

    Args:
        key: A JAX key or an integer seed.
        target: A potential or a `Posterior`.
        initial_position: One configuration, or a function from a key to one.
        initial_betas: The ladder to start from. Its ends and its number of rungs are kept.
        method: `jt.infinite_swap(integrator)`, with exact or banded weights.
        objective: `"equal_barriers"` or a function, as in `tune_ladder`. The function is given
            the window's energies, and as probabilities their η. A short window gives only a part
            of the gradient, so prefer a loss that is zero at its minimum, which then stays put.
        optimizer: Any Optax optimiser that suits noisy gradients; by default Adam with a falling
            rate.
        num_steps: The optimiser's steps.
        window: The steps of the dynamics in each. Keep it below the time in which nearby
            trajectories part.
        num_chains: The independent sets of replicas.
        num_warmup: Steps of the dynamics before the first update, rounded up to whole windows.
        free_hot_end: Let the hottest rung move. This needs an objective of your own.

    >>> tuned = jt.tune_ladder_by_dynamics(
    ...     0, lambda x: 0.5 * jnp.sum(x**2), jnp.zeros(10), initial_betas=[1.0, 0.8, 0.16],
    ...     method=jt.infinite_swap(jt.integrators.baoab(0.5)),
    ... )
    >>> tuned.betas.round(1).tolist()
    [1.0, 0.4, 0.2]
    """
    if not isinstance(method, InfiniteSwap) or method._has_labels:
        raise TypeError(
            "method must be jt.infinite_swap(integrator) with exact or banded weights, since no "
            f"gradient passes through a jump, but is {method!r}. For any other method, run a "
            "pilot and use jt.tune_ladder."
        )
    _, function = descent.checked_objective(objective, ("equal_barriers",), free_hot_end)
    num_steps, window = checks.count("num_steps", num_steps), checks.count("window", window)
    num_idle = -(-checks.count("num_warmup", num_warmup, 0) // window)
    optimizer = descent.checked_optimizer(optimizer, num_steps, 0.1)
    if not path_type(target := as_target(target)).is_linear:
        raise TypeError("This tuner places temperatures. For a jt.Family, use jt.tune_path.")
    start = descent.checked_start(
        initial_betas, allow_zero=path_type(target).has_prior, free_hot_end=free_hot_end
    )
    keys = jax.random.split(wrap_key(one_key(key)), checks.count("num_chains", num_chains))
    is_drawn = callable(initial_position)
    position = Function.of(initial_position) if is_drawn else as_position(initial_position)
    digest = fingerprint(_user_calls, method, target, position, function, keys[0], start)[0]
    state = _init(method, keys, target, position, start, digest)
    is_smooth = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state.gradient))
    if not (np.all(state.energy > -np.inf) and is_smooth):
        raise ValueError(
            "The energy or its gradient is NaN or infinite at the initial position. "
            "Start where the target is smooth."
        )

    offset = float(start[start > 0][-1]) if start[-1] == 0 else 0.0
    ends = (start[0], None, None) if free_hot_end else (start[0], start[-1], offset)
    parameters = ladder_parameters(start, offset=offset).astype(state.energy.dtype)
    carry, windows = (parameters, optimizer.init(parameters)), []
    for index in range(num_idle + num_steps):
        state, moved, seen = _advance(
            keys, index, method, target, state, carry, ends, function, optimizer, window, digest
        )
        # Warm-up throws its gradients away, which costs less than compiling a second program.
        if index >= num_idle:
            carry = moved
        windows.append(seen)
    every = jax.tree.map(lambda *rows: np.array(rows, np.float64), *windows)
    seen = jax.tree.map(lambda rows: rows[num_idle:], every)

    # The rate has fallen by the last quarter, so those windows describe the final ladder.
    late = jax.tree.map(lambda rows: rows[-max(1, num_steps // 4) :].mean(axis=0), seen)
    # A barrier B between Gaussian energies gives swaps the rate erfc(√B).
    before, after = (
        np.log(2) + special.log_ndtr(-np.sqrt(2 * np.maximum(barriers, 0)))
        for barriers in (every.barriers[num_idle // 2 : num_idle + 1].mean(axis=0), late.barriers)
    )
    _report(seen, late, np.exp(after), method, window, function is None)
    ladders = descent.with_exact_ends(seen.betas, start, free_hot_end)
    gain = descent.gain(before, after)
    return TunedLadder(ladders[-1].copy(), seen.loss, ladders, np.exp(after), gain)


def _user_calls(
    method: Method, target: UserTarget, start: Position, objective: Any, key: Array, betas: Array
) -> PyTree:
    """The user's functions, with every derivative that the tuner takes of them."""
    example = as_position(start(key) if callable(start) else start)
    model = method._path(target, example)
    held = model.space.adopt(example, "initial_position")
    found, pull = jax.vjp(model.with_gradients, held)
    return pull(found), descent.objective_calls(objective, betas)


@functools.partial(jax.jit, static_argnums=5)
def _init(
    method: Method, keys: Array, target: UserTarget, start: Position, betas: Array, digest: str
) -> State:
    return method.init(keys, target, start, betas)


def draws_of(energy: Array, eta: Array) -> tuple[Array, Array]:
    """The energies `(draw,)` and their probabilities `(rung, draw)`, among the finite ones."""
    energy, eta = energy.ravel(), eta.reshape(-1, eta.shape[-1]).T
    is_finite = jnp.isfinite(energy)
    eta = jnp.where(is_finite[None], eta, 0)
    lowest = lax.stop_gradient(energy.min())
    return jnp.where(is_finite, energy, lowest), eta / eta.sum(axis=1, keepdims=True)


def barriers_of(betas: Array, energies: Array, probabilities: Array) -> Array:
    """The paper's barriers, by reweighting each pair of neighbours to the β midway between."""
    # The slope of the log would overflow at the least weights, and they add nothing.
    counts = probabilities > 1e-20
    logs = jnp.where(counts, jnp.log(jnp.where(counts, probabilities, 1)), -jnp.inf)
    centre = lax.stop_gradient(probabilities[:-1] @ energies)
    tilt = -jnp.diff(betas)[:, None] / 2 * (energies[None] - centre[:, None])
    return -jax.nn.logsumexp(logs[:-1] + tilt, axis=1) - jax.nn.logsumexp(logs[1:] - tilt, axis=1)


def _observe(state: State, info: Info) -> tuple[Array, ...]:
    return state.energy, info.eta, info.is_divergent | info.is_invalid, info.weights_error


@functools.partial(jax.jit, static_argnums=(8, 9, 10))
def _advance(
    keys: Array,
    index: Array,
    method: Method,
    target: UserTarget,
    state: State,
    carry: Any,
    ends: tuple[Any, Any, Any],
    function: Function | None,
    optimizer: optax.GradientTransformation,
    window: int,
    digest: str,
) -> tuple[State, object, WindowReport]:
    """Run one window, and take one step of the optimiser."""
    keys = jax.vmap(jax.random.fold_in, (0, None))(keys, index)
    offset = 0.0 if ends[2] is None else ends[2]

    def loss(parameters: Array) -> tuple[Array, tuple[State, WindowReport]]:
        betas = ordered_ladder(parameters, *ends[:2], offset=offset).astype(parameters.dtype)
        last, trace = run(keys, method, target, state, betas, window, observe=_observe)
        energy, eta, is_faulty, error = trace
        draws = draws_of(energy, eta)
        barriers = barriers_of(betas, *draws)
        if function is None:
            value = descent.unevenness(barriers)
        else:
            value = descent.user_loss(function, betas, *draws)
        return value, (last, WindowReport(value, betas, barriers, is_faulty.mean(), error.mean()))

    with jax.default_matmul_precision("highest"):
        gradient, (last, seen) = jax.grad(loss, has_aux=True)(carry[0])
        moved = descent.update(optimizer, carry, seen.loss, gradient, lambda p: loss(p)[0])
    is_sound = jnp.abs(gradient).max() < _EXPLOSION * (1 + jnp.abs(seen.loss))
    moved = jax.tree.map(lambda new, old: jnp.where(is_sound, new, old), moved, carry)
    return last, moved, seen._replace(is_skipped=~is_sound)


def _report(
    seen: Any, late: Any, overlap: np.ndarray, method: Any, window: int, is_even: bool
) -> None:
    """Raise or warn of the first reason to doubt the ladder."""
    step_size = f"step_size={float(method.integrator.step_size):.4g}"
    spread = np.std(np.log(np.maximum(late.barriers, 1e-12)))
    if seen.faults.mean() > 0.01:
        raise SamplingError(
            f"{seen.faults.mean():.0%} of the steps blew up or met a NaN: {step_size} is too "
            "large for this potential, or for this start. Lower it."
        )
    if not (np.isfinite(seen.loss).all() and np.isfinite(seen.betas).all()):
        raise SamplingError(
            "The loss or the ladder was not finite. Start where the energy is finite, lower the "
            "optimizer's learning rate, or mend the objective."
        )
    if seen.is_skipped.mean() > 0.1:
        warn(
            f"The gradient exploded or was NaN in {seen.is_skipped.mean():.0%} of the windows, "
            f"which were skipped. If the dynamics is chaotic, use a window shorter than {window}; "
            "or run a pilot and use jt.tune_ladder, which needs no gradient of the dynamics."
        )
    elif late.faults > 0:
        warn(f"Some steps blew up and were undone, so the ladder is biased. Lower {step_size}.")
    elif late.weights_error > _MOST_WEIGHTS_ERROR:
        warn(
            f"The band is too narrow for this ladder: η is off by about {late.weights_error:.1g}. "
            "Use fewer rungs, or a wider band."
        )
    elif is_even and spread > _MOST_SPREAD:
        warn(
            f"The barriers are not equal yet: they run from {late.barriers.min():.2g} to "
            f"{late.barriers.max():.2g}. Raise num_steps, num_warmup or num_chains, or run a "
            "pilot and use jt.tune_ladder."
        )
    else:
        descent.check_overlap(overlap, "Start from a ladder with more rungs.")
