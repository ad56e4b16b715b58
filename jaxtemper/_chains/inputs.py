"""A checked request: the target, start and key, and what the run is to do with them."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtemper._chains.probes import Coordinates, Probes, entries
from jaxtemper._ladders.parameters import num_rungs
from jaxtemper._result.observables import column_numbers, vector_type
from jaxtemper._targets import FamilyModel, Model, draws_of
from jaxtemper._xla import Cost, Function, is_accelerated, num_bytes, threefry

_CHAIN, _START, CHECK = 1, 2, 3  # What a key derived from the user's is for.
_KERNEL_OPERATIONS = 20  # On each coordinate.
_FEWEST_IN_A_VECTOR = 16  # LLVM does not vectorise a shorter loop.


class Batch(NamedTuple):
    """What the runs of a sweep that go together have in common."""

    size: int
    num_rungs: int  # Those that its memory was reckoned for.
    shared: frozenset[int]  # The `id` of each array that is the same in all.

    def stacked(self, trees: list[Any]) -> tuple[Any, Any]:
        """The runs' own leaves, stacked, and the shared ones. Each has `None` for the rest."""
        structure, columns = (
            jax.tree.structure(trees[0]),
            zip(*map(jax.tree.leaves, trees), strict=True),
        )
        pairs = [(None, x[0]) if id(x[0]) in self.shared else (np.array(x), None) for x in columns]
        own, shared = (jax.tree.unflatten(structure, [x[side] for x in pairs]) for side in (0, 1))
        return own, shared


@dataclasses.dataclass(frozen=True)
class RunInputs:
    key: np.ndarray
    model: Model
    initial_position: Any
    observables: dict[str, Function] | None
    columns: dict[str, Any] | None  # Where each observable's values go in one vector.
    kept: Any  # The shapes of what is kept of a replica in each draw.
    digest: str  # The fingerprint of the user's functions.
    cost: Cost  # Of one evaluation of the target, with its gradient if it has one.
    peak_bytes: int  # Of the temporary arrays in that.
    kernel: Any = None  # The local move, where it is the user's own.
    watch: dict[str, Function] | None = None
    watched: Any = None  # The shapes of their values.
    coordinates: Coordinates | None = None  # The probes in their place, once they are chosen.
    probes_observables: bool = True  # Checkpoints of format 1 have no probes of them.
    keeps_stats: bool = True  # Of each stored draw. Checkpoints before format 7 have none.
    modes: Any = None  # Places that the user knows of, `(coordinate, place)`.
    has_normalised_prior: bool = False
    is_brief: bool = False  # Its goals call for a few hundred steps, so compiling is most of it.
    features: Any = None  # The shapes of a family's.
    pair_observables: dict[str, Function] | None = None
    paired: Any = None  # The shapes of their values.
    profiles: dict[str, list[np.ndarray]] | None = None  # The edges for each of some observables.
    slips: Sequence[str] = ()  # Warnings of what the traces and the start's types show.
    suspicions: Sequence[str] = ()  # Such notes as are given only if something else goes wrong.
    batch: Batch | None = None
    salt: int = 0  # Mixed into the chains' keys, so that runs with one key are independent.

    @property
    def pair_columns(self) -> dict[str, Any] | None:
        return column_numbers(self.paired) if self.pair_observables else None

    def loop_model(self, num_chains: int) -> Model:
        """In a batch, a CPU evaluates the few chains of a run as one row with all its replicas."""
        is_short = self.batch is not None and num_chains < _FEWEST_IN_A_VECTOR
        if not is_short or self.model.lanes_at_once or is_accelerated():
            return self.model
        return dataclasses.replace(self.model, lanes_at_once=2**30)

    @property
    def reduced(self) -> Any:
        """The shapes of what a family adds to a replica's draw."""
        if not isinstance(model := self.model, FamilyModel):
            return None
        is_kept = model.target.features is not None or self.observables is not None
        matrix = jax.ShapeDtypeStruct((num_rungs(model.ladder),), model.layout.dtype)
        return {"matrix": matrix, "features": self.features if is_kept else None}

    @functools.cached_property
    def probes(self) -> tuple[Probes, list[str]]:
        """The probes, and the name of each."""
        is_observed = self.observables is not None and self.probes_observables
        watched, watched_names = entries(self.watched)
        observed, observed_names = entries(self.kept if is_observed else None)
        names = [] if self.coordinates is None else self.coordinates.names(self.model.layout)
        rows = (x if x.size else None for x in (watched, observed))
        probes = Probes(self.coordinates, self.watch, *rows)
        return probes, ["the energy", *names, *watched_names, *observed_names]

    @property
    def work(self) -> float:
        """The operations in one evaluation of one replica, with a kernel's own."""
        return self.cost.operations + _KERNEL_OPERATIONS * self.model.layout.size

    def _drawn(self, kept: Any, is_vector: bool, reduced: Any) -> dict[str, Any]:
        dtype, leaves = self.model.layout.dtype, jax.tree.leaves(kept)
        if is_vector:
            size = sum(leaf.size for leaf in leaves)
            kept = jax.ShapeDtypeStruct((size,), vector_type(leaves) if leaves else dtype)
        energy, label = (jax.ShapeDtypeStruct((), kind) for kind in (dtype, np.int16))
        shapes = {"energy": energy, "label": label, "kept": kept}
        return shapes if reduced is None else shapes | {"reduced": reduced}

    @functools.cached_property
    def draw_shapes(self) -> dict[str, Any]:
        """The shapes and types of one replica in one draw."""
        shapes = self._drawn(self.kept, self.observables is not None, self.reduced)
        if self.observables is None and self.keeps_stats:
            prior = shapes["energy"] if self.model.is_posterior else None
            shapes["stats"] = {"move": jax.ShapeDtypeStruct((), np.float16), "prior_energy": prior}
        return shapes

    @functools.cached_property
    def pair_shapes(self) -> dict[str, Any] | None:
        reduced = self.reduced and {"matrix": self.reduced["matrix"]}
        return self._drawn(self.paired, True, reduced) if self.pair_observables else None

    @property
    def bytes_per_replica(self) -> int:
        """The size of one replica in one draw."""
        return num_bytes(self.draw_shapes)

    @property
    def bytes_per_pair(self) -> int:
        return num_bytes(self.pair_shapes)

    def keys(self, purpose: Any, index: np.ndarray) -> np.ndarray:
        """Raw keys `(2, ...)` that depend only on the user's key, the purpose and the index."""
        high = np.full(index.shape, purpose, np.uint32)
        return np.stack(threefry(self.key[:1], self.key[1:], high, index.astype(np.uint32)))

    def chain_keys(self, num_chains: int) -> np.ndarray:
        keys, salt = (
            self.keys(_CHAIN, np.arange(num_chains)),
            np.array(divmod(self.salt, 2**32), np.uint32),
        )
        return np.stack(threefry(keys[0], keys[1], salt[:1], salt[1:])) if self.salt else keys

    def starts(self, size: int, num_chains: int, attempt: int = 0) -> Any:
        """The held form of `size` replicas in each chain, ending in `(replica, chain)`."""
        layout = self.model.layout
        if not callable(self.initial_position):
            held = layout.pack(jax.tree.map(np.asarray, self.initial_position), xp=np)
            return jax.tree.map(
                lambda x: np.broadcast_to(x[..., None, None], (*x.shape, size, num_chains)), held
            )
        purpose = _START + 16 * (attempt + 128 * np.arange(size))
        keys = np.stack([self.keys(p, np.arange(num_chains)) for p in purpose], 1)
        held = draws_of("initial_position", self.initial_position, layout, keys.reshape(2, -1))
        return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], size, num_chains), held)


@dataclasses.dataclass(frozen=True)
class Goals:
    """What a run is to reach before it stops."""

    max_stderr: tuple[tuple[Any, float], ...]
    min_ess: float | None
    beta: Any = None  # Where the error bars are taken, if not at the coldest rung.
    most_samples: int | None = None
    at: Any = None  # As `beta`, for a family.

    @property
    def are_modest(self) -> bool:
        """Whether a run usually meets them at its first or second look."""
        is_easy = [name == "log_evidence" and bound >= 0.003 for name, bound in self.max_stderr]
        return all(is_easy) and (self.min_ess or 0) <= 10_000


@dataclasses.dataclass(frozen=True)
class RunPlan:
    """Either `betas` is given, in float64 and coldest first, or `ends` is.

    With `goals`, `num_samples` is only the length at which the run is first looked at.
    """

    method: Any
    betas: np.ndarray | None
    ends: tuple[float, float] | None
    num_temperatures: int | None
    num_chains: int
    num_warmup: int | None
    num_samples: int
    thin: int
    is_default_method: bool = False
    goals: Goals | None = None
    has_given_length: bool = False
    has_reference: bool = True
    ladder: Any = None  # A family's. Then `betas` are all 1.
    keeps_sample: bool = True  # Whether a streaming run keeps draws for questions asked later.
    chooses_chains: bool = False  # Whether `num_chains` is left to the library.
    num_runs: int = 1  # The points of its sweep, which fill the devices together.

    @property
    def given(self) -> list[str]:
        """Those of the settings that a remedy may name which the user passed."""
        parts = [self, self.method, self.method._kernel._lead]
        parts += [getattr(self.method, name, None) for name in ("swaps", "weights")]
        names = ["betas", "num_temperatures", "num_warmup"]
        names += ["step_size", "log_weights", "width", "max_events"]
        return [n for n in names if any(getattr(part, n, None) is not None for part in parts)]

    @property
    def moves_rungs(self) -> bool:
        return self.ends is not None and self.ends[0] > self.ends[1]
