"""The host's side of streaming: the sums that the device adds to, and the few kept draws."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtemper._chains import Pick, RunInputs, device_form
from jaxtemper._result import tally
from jaxtemper._result.family.sums import Offsets, RungSums
from jaxtemper._result.observables import columns_in
from jaxtemper._result.profile import num_places
from jaxtemper._result.record import Record
from jaxtemper._result.sample import Sample
from jaxtemper._result.sums import EnergySums
from jaxtemper._xla import num_bytes

_FIELDS = {"draws": "sums", "pairs": "pair_sums"}
_REPORTS, _MOST_ROWS = 4, 1024  # A sample holds as many draws as so many reports may bring.
# Its bytes, and its chains. A family's checks need a small one even if no question does.
_OF_FAMILY, _OF_CHECKS, _OF_OTHERS = (2**24, 128), (2**19, 128), (2**22, 64)
_MOST_SAMPLED = 8  # The entries of those observables that could be coordinates of a profile.


def _source(inputs: RunInputs, source: str) -> tuple[dict[str, Any], Any]:
    """The columns of the observables, and the shape of their vector."""
    if source == "pairs":
        return inputs.pair_columns or {}, inputs.pair_shapes and inputs.pair_shapes["kept"]
    return inputs.columns or {}, inputs.draw_shapes["kept"]


def profile_places(inputs: RunInputs, source: str) -> dict[str, Any] | None:
    """For each profile, the column of its first bin and its edges. Bins follow the values."""
    (columns, vector), places = _source(inputs, source), dict[str, Any]()
    for name, edges in (inputs.profiles or {}).items():
        if name in columns:
            places[name] = (vector.size + sum(num_places(x[1]) for x in places.values()), edges)
    return places or None


def _width(inputs: RunInputs, source: str) -> int:
    places = (profile_places(inputs, source) or {}).values()
    return _source(inputs, source)[1].size + sum(num_places(edges) for _, edges in places)


def table_bytes(inputs: RunInputs, num_chains: int, size: int) -> int:
    """Those of the sums that a run of `size` rungs keeps on the host."""
    form, bins = (RungSums, size) if inputs.model.is_family else (EnergySums, tally.num_bins(size))
    sources = ["draws"] * (inputs.observables is not None)
    sources += ["pairs"] * bool(inputs.pair_observables)
    shapes = [x for name in sources for x in form.shapes(bins, num_chains, _width(inputs, name))]
    return 8 * sum(map(math.prod, shapes))


def sample_bytes(inputs: RunInputs, keeps_sample: bool) -> int:
    return _budget(inputs, keeps_sample)[0]


def _budget(inputs: RunInputs, keeps_sample: bool) -> tuple[int, int]:
    if inputs.model.is_family:
        return _OF_FAMILY if keeps_sample else _OF_CHECKS
    return _OF_OTHERS if keeps_sample else (0, 0)


class Summer:
    """Keeps the record's sums of one `source`: "draws" or "pairs"."""

    def __init__(self, record: Record, inputs: RunInputs, source: str) -> None:
        self._record, self._field, self._form = record, _FIELDS[source], None
        self._copies, self._width = 1 + (source == "pairs"), _width(inputs, source)
        self._num_chains, self._dtype = record.num_chains // self._copies, inputs.model.layout.dtype
        columns, places = _source(inputs, source)[0], profile_places(inputs, source) or {}
        self._profiles = [(columns_in(columns[name]), x[1]) for name, x in places.items()]
        if isinstance(self._sums, EnergySums):
            setattr(record, self._field, self._sums.coarsened())

    @property
    def _sums(self) -> Any:
        return getattr(self._record, self._field)

    def aim(self, horizon: int) -> None:
        self.span = tally.span_length(horizon, tally.num_spans(self._num_chains))
        if self._sums is not None:
            self._sums.lengthen(self.span)

    def form(self, first_draw: Callable[[], Any]) -> tuple[Any, Any, int]:
        """What the device needs to take these sums."""
        if self._sums is None:
            setattr(self._record, self._field, self._empty(*first_draw()))
        self._form = self._form or device_form(self._sums, self._dtype)  # type: ignore[assignment]
        return self._form, self._profiles, self._width

    def _empty(self, energy: np.ndarray, label: np.ndarray, matrix: Any) -> Any:
        record, sizes = self._record, (self._num_chains, self._width, self.span)
        if matrix is None:
            grid = tally.Grid.around(self._copies * energy, record.betas, is_final=False)
            return EnergySums.empty(grid, *sizes)
        offsets = Offsets.around(matrix, label, record.log_weights)
        return RungSums.empty(Offsets(*(self._copies * x for x in offsets)), *sizes)

    def add(self, tables: list[Any], done: int) -> None:
        """Add a report's tables, which follow `done` draws."""
        sums, form = self._sums, self.form(list)[0]
        for table in tables:
            form.unload(table, sums, done // sums.span)
            sums.widen(table.extent)


class Sampler:
    """Keeps the record's `Sample`."""

    @classmethod
    def of(cls, record: Record, inputs: RunInputs, keeps_sample: bool) -> "Sampler | None":
        """Or `None`, if there is nothing to keep or if the run began without one."""
        (most, chains), shapes = _budget(inputs, keeps_sample), dict(inputs.draw_shapes)
        columns: Any = None
        if inputs.model.is_family:
            del shapes["energy"]
        else:
            found = [x for x in map(columns_in, (inputs.columns or {}).values()) if len(x) <= 2]
            columns = np.concatenate([np.zeros(0, int), *found])[:_MOST_SAMPLED]
            if not columns.size or (record.sample is None and (record.num_samples or not most)):
                return None
            shapes["kept"] = jax.ShapeDtypeStruct(columns.shape, shapes["kept"].dtype)
            most, chains = _OF_OTHERS
        record.sample, chains = (
            record.sample or Sample(columns=columns),
            min(chains, record.num_chains),
        )
        each = num_bytes(shapes) * record.occupancy.shape[1] * chains
        rows = 2 ** int(np.log2(np.clip(most / _REPORTS / each, 1, _MOST_ROWS)))
        return cls(record, tuple(shapes), rows, chains)

    def __init__(self, record: Record, fields: tuple[str, ...], rows: int, chains: int) -> None:
        self._record, self._shape = record, (fields, rows, chains)

    def aim(self, horizon: int) -> None:
        stride = tally.span_length(horizon, _REPORTS * self._shape[1])
        self._record.sample = self._record.sample.thinned(stride)

    def pick(self, done: int) -> Pick:
        sample = self._record.sample
        return Pick(-done % sample.stride, sample.stride, sample.columns, *self._shape)

    def add(self, draws: dict[str, Any]) -> None:
        self._record.sample = self._record.sample.added(draws)
