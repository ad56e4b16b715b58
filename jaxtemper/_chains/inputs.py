"""A checked request: the target, start and key, and what the run is to do with them."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxtemper._chains.probes import Coordinates, Probes, entries
from jaxtemper._ladders.parameters import num_rungs
from jaxtemper._result.observables import flattened
from jaxtemper._targets import FamilyModel, Model, draws_of
from jaxtemper._xla import Cost, Function, threefry

_CHAIN, _START, CHECK = 1, 2, 3  # What a key derived from the user's is for.
_KERNEL_OPERATIONS = 20  # On each coordinate.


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
    kernel: Any = None  # The local move, where it is the user's own.
    watch: dict[str, Function] | None = None
    watched: Any = None  # The shapes of their values.
    coordinates: Coordinates | None = None  # The probes in their place, once they are chosen.
    probes_observables: bool = True  # Checkpoints of format 1 have no probes of them.
    modes: Any = None  # Places that the user knows of, `(coordinate, place)`.
    has_normalised_prior: bool = False
    is_brief: bool = False  # Its goals call for a few hundred steps, so compiling is most of it.
    features: Any = None  # The shapes of a family's.

    @property
    def reduced(self) -> Any:
        """The shapes of what a family adds to a replica's draw."""
        if not isinstance(model := self.model, FamilyModel):
            return None
        is_kept = model.target.features is not None or self.observables is not None
        matrix = jax.ShapeDtypeStruct((num_rungs(model.ladder),), model.layout.dtype)
        return {"matrix": matrix, "features": self.features if is_kept else None}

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

    @property
    def draw_shapes(self) -> dict[str, Any]:
        """The shapes and types of one replica in one draw."""
        kept, dtype = self.kept, self.model.layout.dtype
        if self.observables is not None:
            kept = jax.eval_shape(flattened, kept) if kept else jax.ShapeDtypeStruct((0,), dtype)
        energy, label = (jax.ShapeDtypeStruct((), kind) for kind in (dtype, np.int16))
        shapes = {"energy": energy, "label": label, "kept": kept}
        return shapes if self.reduced is None else shapes | {"reduced": self.reduced}

    @property
    def bytes_per_replica(self) -> int:
        """The size of one replica in one draw."""
        leaves, size = jax.tree.leaves(self.kept), self.model.layout.dtype.itemsize
        kept = sum(
            x.size * (x.dtype.itemsize if self.observables is None else size) for x in leaves
        )
        reduced = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(self.reduced))
        return size + 2 + kept + reduced

    def keys(self, purpose: Any, index: np.ndarray) -> np.ndarray:
        """Raw keys `(2, ...)` that depend only on the user's key, the purpose and the index."""
        high = np.full(index.shape, purpose, np.uint32)
        return np.stack(threefry(self.key[:1], self.key[1:], high, index.astype(np.uint32)))

    def chain_keys(self, num_chains: int) -> np.ndarray:
        return self.keys(_CHAIN, np.arange(num_chains))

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
    chooses_chains: bool = False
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
