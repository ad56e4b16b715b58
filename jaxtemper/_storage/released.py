"""From the plain data of the released formats 1 and 8 to that of the present one."""

import dataclasses

import jax
import numpy as np

from jaxtemper._adapt import Band, Guess, LogWeights, Schedule, Spacing, Tuning
from jaxtemper._adapt.pilot import has_pilot
from jaxtemper._backend import PyTree
from jaxtemper._problem import Coordinates, Problem
from jaxtemper._record.tables import no_extent
from jaxtemper._statistics.cells import MOMENTS, span_length
from jaxtemper._targets.observables import column_numbers

_FACTS = (
    "betas num_chains num_samples num_warmup thin has_proper_prior is_ordered has_labels "
    "is_adjusted log_weights notes"
)
_UNCHECKED = (
    "This checkpoint is of format 1, which does not hold the checks of rounding and of the step "
    "size. Make the same call of jt.sample again to have them made."
)


def record(old: PyTree) -> PyTree:
    """That of a saved result."""
    new = {name: old[name] for name in _FACTS.split()}
    new |= {name: old.get(name) for name in ("ladder", "num_evaluations", "given", "periods")}
    new |= {"method": old["description"], "has_prior": old["is_posterior"]}
    new |= {"num_dropped": 0, "is_unsettled": None, "least_beta": 0.0, "is_free": False}
    steps, table = old["num_samples"] * old["thin"], old.get("sums") or _first_table(old)
    draws = {name: old.get(name) for name in ("energy", "label", "position", "reduced", "stats")}
    recorders = {
        "counts": {"num_steps": steps, "totals": old["totals"], "heat": old.get("heat")},
        "probes": {"batches": old["batches"], "names": old.get("probe_names")},
        "draws": None if table else draws,
        "sums": _sums(table, old["observables"], old.get("profiles")),
        "pairs": _sums(old.get("pair_sums"), old.get("pair_observables"), old.get("pair_profiles")),
        "sample": old.get("sample"),
        "occupancy": {"counts": old["occupancy"]},
        "trail": {"rungs": old["paths"]},
        "bias": old.get("gauge"),
        "modes": old.get("weighing"),
    }
    return new | {"energy_offset": old.get("energy_offset", 0.0), "recorders": _present(recorders)}


def _present(parts: dict[str, PyTree]) -> dict[str, PyTree]:
    return {name: part for name, part in parts.items() if part is not None}


def _sums(table: PyTree, columns: PyTree, profiles: PyTree) -> PyTree:
    if table is None:
        return None
    form = {"form": "histogram"} if "grid" in table else {"form": "matrix", "sums": table["table"]}
    return {"columns": columns or {}, "profiles": profiles or {}, "table": table | form}


def _first_table(old: PyTree) -> PyTree:
    """Format 1 summed everything in every cell and bin, and did not keep the values' extent."""
    if (table := old.get("table")) is None:
        return None
    counts, values, filled = table[..., 0], table[..., MOMENTS:], table[..., 0].sum(axis=(1, 2))
    extent = no_extent(values.shape[-1])
    for column, means in enumerate((values[counts > 0] / counts[counts > 0, None]).T):
        if (means := means[np.isfinite(means)]).size:
            extent[:, column] = means.min(), means.max()
    return {
        "span": span_length(round(old["num_samples"] * filled[0] / filled.sum()), 1),
        "extent": extent,
        "grid": old["grid"],
        "counts": counts,
        "totals": table[..., 1:].sum((0, 1)),
        "nodes": np.pad(values, [(0, 0), (0, 0), (0, 2), (0, 0)]),
        "stride": 1,
    }


def state(old: PyTree, arguments: PyTree) -> PyTree:
    """That of a checkpoint with these arguments. Its tuning may have idle adapters."""
    stage, is_first = old["stage"], "learned" not in old
    if is_first:
        size = sum(leaf[..., 0, 0].size for leaf in old["chains"]["position"])
        coordinates = {"index": Coordinates.plain(size).index}
        old = old | {"learned": {"coordinates": coordinates, "is_plain": False}}
        old |= {"closing": ([_UNCHECKED], 0.0, old["horizon"])}
    schedule = {
        "number": stage["window"],
        "calm_rounds": stage["calm_windows"],
        "settled_rounds": stage["settled_windows"],
        "is_annealed": stage.get("is_scouted", False),
    }
    return (
        old
        | old["learned"]
        | {
            "state": old["chains"],
            "findings": {"coordinates": old["learned"]["coordinates"]},
            "is_returning": old["carried"][0],
            "is_prepared": _mobility(stage.get("gait"), old["betas"]) is None,
            "tuning": {
                "betas": old["betas"],
                "is_one_well": stage.get("is_one_well", False),
                "adapters": _adapters(stage, old["betas"]),
            },
            "schedule": {"copied_at": None} | stage | schedule,
            "num_evaluations": (old["record"] or stage).get("num_evaluations"),
            "closing": old.get("closing") and (*old["closing"], None),
            "leg": old.get("leg"),
            "pace": old.get("pace", 1e-3),
            "record": old["record"] and _unfinished(old, arguments, is_first),
        }
    )


def _adapters(stage: PyTree, betas: np.ndarray) -> PyTree:
    settings = stage["settings"]
    slow = stage.get("slow_leaps", 0)
    reference = stage.get("reference")
    step, scale, leaps = (settings[name] for name in ("step_size", "scale", "num_leapfrog_steps"))
    frame = settings.get("frame")
    frame = frame and frame | {"form": "dense" if "factor" in frame else "low_rank"}
    metric = {"scale": scale, "frame": frame, "most_scale": stage.get("most_scale", 1e15)}
    reference = reference and reference | {"has_prior": reference["is_posterior"]}
    mobility = _mobility(stage.get("gait"), betas)
    return _present(
        {
            "step_size": None if step is None else {"values": step, "is_longest": slow > 0},
            "metric": None if scale is None and frame is None else metric,
            "trajectory": leaps and {"num_leapfrog_steps": leaps, "slow_leaps": slow},
            "modes": reference and {"reference": reference, "mixture": settings["mixture"]},
            "ladder": {"resizes": stage["resizes"]},
            "dynamics": None if mobility else stage.get("gait"),
            "mobility": mobility,
            "band": {"width": stage["band"]},
            "log_weights": {"values": stage["log_weights"]},
        }
    )


def _mobility(gait: PyTree, betas: np.ndarray) -> PyTree:
    """On a ladder of temperatures only the hottest masses were kept. They were linear in β."""
    if gait is None or (hot_mass := gait["hot_mass"]) is None:
        return None
    if hot_mass.ndim == 1:
        share = (betas - betas[-1]) / np.ptp(betas) if np.ptp(betas) else np.ones(len(betas))
        hot_mass = hot_mass[:, None] + (1 - hot_mass[:, None]) * share
    return gait | {"hot_mass": hot_mass, "num_forces": gait["num_moves"], "frame": None}


def _unfinished(old: PyTree, arguments: PyTree, is_first: bool) -> PyTree:
    """A checkpoint's record. In place of each array of its draws it has that array's number."""
    new = record(old["record"])
    parts, functions = new["recorders"], old["functions"]["values"]
    parts["counts"]["num_steps"] = old["step"] - new["num_warmup"]
    if (draws := parts.get("draws")) is not None:
        if is_first:  # It kept only the dotted paths of the leaves, and none for a `transform`'s.
            paths = arguments["position"]
            numbers = [np.array(x) for x in range(len(functions.get("transform", paths)))]
            named = "transform" in functions or _nested(dict(zip(paths, numbers, strict=True)))
            draws["position"] = numbers if named is True else named
        parts["draws"] = _shifted(draws) | {"energy": np.array(0), "label": np.array(1)}
    elif is_first:
        parts["sums"]["columns"] = _columns(arguments["observables"], functions)
    return new


def _shifted(numbers: PyTree) -> PyTree:
    """Past the energy and the label. It is done in place, which keeps the order of every dict."""
    for number in jax.tree.leaves(numbers):
        number += 2
    return numbers


def _columns(shapes: dict[str, list[int]], functions: PyTree) -> PyTree:
    columns = dict(zip(shapes, column_numbers([np.empty(s) for s in shapes.values()]), strict=True))
    found = {}
    for name in {".".join(p.split(".")[: n + 1]) for p in shapes for n in range(p.count(".") + 1)}:
        if f"observable {name!r}" in functions:
            own = [path for path in shapes if f"{path}.".startswith(f"{name}.")]
            found[name] = _nested({p[len(name) + 1 :]: columns[p] for p in own})
    return found


def _nested(leaves: dict[str, np.ndarray]) -> PyTree:
    if "" in leaves:
        return leaves[""]
    groups: dict[str, dict[str, PyTree]] = {}
    for path, leaf in leaves.items():
        first, _, rest = path.partition(".")
        groups.setdefault(first, {})[rest] = leaf
    if list(groups) == [str(i) for i in range(len(groups))]:
        return [_nested(group) for group in groups.values()]
    return {name: _nested(group) for name, group in groups.items()}


def without_idle_adapters(tuning: Tuning, schedule: Schedule, problem: Problem) -> Tuning:
    """Released formats stored these three whether or not the run had a use for them."""
    guess = Guess(tuning.betas, [], tuning.betas, problem.findings, [], False, tuning.betas)
    is_over = has_pilot(problem.plan) and not schedule.is_pilot
    idle = {
        kind.name for kind in (Spacing, Band, LogWeights) if not kind.init(problem, guess, tuning)
    }
    idle |= {Spacing.name} if is_over else set()
    return dataclasses.replace(
        tuning, adapters={n: x for n, x in tuning.adapters.items() if n not in idle}
    )
