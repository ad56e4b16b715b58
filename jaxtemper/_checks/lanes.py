"""Whether `lanes` does to the user's functions what `vmap` does."""

import dataclasses

import jax
import numpy as np
from jax.tree_util import Partial

from jaxtemper._backend import PyTree, collect, is_same, lanes_agree
from jaxtemper._chains import Chains, Ensemble, Member, Workspace
from jaxtemper._landscape.evaluator import evaluate
from jaxtemper._landscape.landscape import Landscape
from jaxtemper._problem import CHECK
from jaxtemper._record import DrawObserver, PairObserver
from jaxtemper._targets import Path
from jaxtemper.kernels._kernel import Kernel

_NUM_CHAINS = 8


def agrees_with_vmap(
    member: Member, workspace: Workspace, landscape: Landscape, scale: np.ndarray
) -> bool:
    """Whether the loop finds the plain energies, gradients, moves and values.

    A copy of the first chains takes two steps for this, by the run's own program.
    """
    problem, beta, path = member.problem, member.betas[0], member.problem.path
    few = member.chains.first(None if problem.batch else _NUM_CHAINS * jax.process_count())
    ensemble = Ensemble(
        [dataclasses.replace(member, chains=Chains.of(problem, member.method, few, 0))], workspace
    )
    ensemble.advance(1, 2)
    before = member.chains.first(_NUM_CHAINS)
    state = collect(ensemble.send_chains())[0].first(_NUM_CHAINS)
    rung, digest = state.rung, problem.trace.digest
    if np.isin(state.energy, before.energy).all():
        # No move was taken, so none was put to the test.
        held = before.position
        if path.space.is_smooth:
            noise = np.random.default_rng(0).standard_normal(held.shape)
            held = (held + 0.1 * scale[:, None, None] * noise).astype(held.dtype)
        state = jax.tree.map(np.asarray, evaluate(path, held, digest, rung))._replace(position=held)
    some, shape = jax.tree.map(lambda x: x[..., :2, :4], state.position), state.energy[:2, :4].shape
    observables, pairs = problem.measures.observables, problem.measures.pair_observables
    moves = [kernel for kernel in member.method._kernel._parts if kernel._is_users]
    keys = problem.keys(CHECK, np.arange(np.prod(shape)).reshape(shape))
    trials = [
        (
            observables or path.transform,
            Partial(DrawObserver.kept, DrawObserver(observables), path),
            some,
        ),
        (
            pairs,
            Partial(PairObserver.kept, PairObserver(pairs or {}), path),
            [some, jax.tree.map(lambda x: x[..., ::-1], some)],
        ),
        (moves, Partial(_moved, moves, path), [some, keys]),
    ]
    if not all(lanes_agree(fn, given, digest) for is_used, fn, given in trials if is_used):
        return False
    plain = landscape.replicas(state.position, rung)._replace(position=None)
    plain = jax.tree.map(lambda x: x.reshape(*x.shape[:-2], -1), plain)
    if not (path.is_linear or member.method._is_ordered):  # Its force may be an average.
        plain = plain._replace(gradient=None)
    floors = {"energy": 1 / beta, "gradient": 1 / (beta * scale[:, None])}
    floors |= {"prior_energy": 1.0, "prior_gradient": 1 / scale[:, None]}
    return all(
        is_same(getattr(state, name).reshape(expected.shape), expected, floor)
        for name, floor in floors.items()
        if (expected := getattr(plain, name)) is not None
    )


def _moved(kernels: list[Kernel], path: Path, given: PyTree) -> PyTree:
    return [kernel._user_calls(path, *given) for kernel in kernels]
