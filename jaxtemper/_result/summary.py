"""A result in words, for a terminal and for a notebook."""

import textwrap
from collections.abc import Iterable
from html import escape

import jax
import numpy as np

from jaxtemper._ladders.parameters import described, rows_of
from jaxtemper._result import modes
from jaxtemper._result.diagnostics import Diagnostics
from jaxtemper._result.estimate import Estimate
from jaxtemper._result.pool import Pool
from jaxtemper._result.record import Record

_MOST_ROWS = 16


def text(record: Record, pool: Pool, found: Diagnostics) -> str:
    facts = _facts(record, found)
    width = max(len(name) for name, _ in facts)
    table = _rungs(record, pool, found)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [f"{name:<{width}}  {value}" for name, value in facts]
    lines += ["", *("  ".join(map(str.rjust, row, widths)).rstrip() for row in table), ""]
    if len(listed := modes.listed(record)) > 1:
        lines += [repr(modes.Modes(listed[:_MOST_ROWS])), ""]
    lines.append(textwrap.fill(_verdict(record, found), 96))
    lines += [textwrap.fill(f"- {w}", 96, subsequent_indent="  ") for w in found.warnings]
    return "\n".join(lines)


def html(record: Record, pool: Pool, found: Diagnostics) -> str:
    def row(cells: list[str] | tuple[str, ...], tag: str, align: str) -> str:
        inner = "".join(f'<{tag} style="text-align:{align}">{escape(c)}</{tag}>' for c in cells)
        return f"<tr>{inner}</tr>"

    head, *body = _rungs(record, pool, found)
    listed = modes.listed(record)
    table = f"<details open><summary>Modes</summary>{listed._repr_html_()}</details>"
    table = table if len(listed) > 1 else ""
    colour = "#2e8540" if found.is_trustworthy else "#d9822b"
    return (
        f'<div><div style="border-left:4px solid {colour};padding:2px 10px">'
        f"<b>{escape(_verdict(record, found))}</b>"
        f"<ul>{''.join(f'<li>{escape(w)}</li>' for w in found.warnings)}</ul></div>"
        f"<table>{''.join(row(fact, 'td', 'left') for fact in _facts(record, found))}</table>"
        f"<details open><summary>Ladder</summary><table>{row(head, 'th', 'right')}"
        f"{''.join(row(cells, 'td', 'right') for cells in body)}</table></details>{table}</div>"
    )


def _facts(record: Record, found: Diagnostics) -> Iterable[tuple[str, str]]:
    betas, thinned = record.betas, f", {record.thin} steps apart," if record.thin > 1 else ""
    paths = jax.tree_util.tree_flatten_with_path(record.position)[0]
    kept = [f"x{jax.tree_util.keystr(p)} {leaf.shape[1:-2]}" for p, leaf in paths]
    unit = "β = " if record.ladder is None else ""
    return {
        "method": record.description,
        "run": f"{record.num_chains:,} chains × {record.num_samples:,} draws{thinned} "
        f"after {record.num_warmup:,} warm-up steps",
        "draws" if kept else "sums": ", ".join(kept or record.observables or ["energy"]),
        "ladder": f"{len(betas)} rungs from {unit}{_rung(record, 0)} to {_rung(record, -1)}",
        "modes": _modes(record),
        "exchange": f"barrier {found.barrier:.2f}, {found.round_trips:,} round trips, "
        f"evenness {found.evenness:.2f}",
        "mixing": f"effective sample size {found.effective_sample_size:,.0f}, "
        f"R-hat {found.r_hat:.3f}, drift {found.drift:.1f}",
        "rejected": f"{found.num_invalid.sum():,} invalid moves, {found.num_divergent.sum():,} "
        f"divergent ({found.num_divergent[0]:,} at the coldest rung)",
        **_bias(found),
    }.items()


def _rung(record: Record, rung: int) -> str:
    if record.ladder is None:
        return f"{record.betas[rung]:.4g}"
    return textwrap.shorten(described(rows_of(record.ladder, rung)), 48, placeholder=" ...")


def _bias(found: Diagnostics) -> dict[str, str]:
    if found.step_bias is None:
        return {}
    coldest = Estimate(*(float(x[0]) for x in found.step_bias))
    return {"step bias": f"{coldest} in the mean energy at the coldest rung"}


def _modes(record: Record) -> str:
    if (weighing := record.weighing) is None:
        return "none listed"
    count = (
        f"{len(weighing.positions)} found" + ", of more than can be listed" * weighing.is_partial
    )
    return count + ", with jumps between them" * weighing.has_jumps


def _rungs(record: Record, pool: Pool, found: Diagnostics) -> list[list[str]]:
    size, rates = len(record.betas), found.acceptance_rate
    energy, name = pool.rung_energies[0], "β" if record.ladder is None else "parameters"
    table = [
        ["rung", name, "mean energy", "overlap with next", "" if rates is None else "accepted"]
    ]
    for k in np.unique(np.linspace(0, size - 1, min(size, _MOST_ROWS)).round().astype(int)):
        mean = repr(Estimate(energy.value[k], energy.stderr[k]))
        overlap = f"{found.overlap[k]:.2f}" if k < size - 1 else ""
        accepted = "" if rates is None else f"{rates[k]:.2f}"
        table.append([str(k), _rung(record, k), mean, overlap, accepted])
    return table


def _verdict(record: Record, found: Diagnostics) -> str:
    if found.warnings:
        return "Do not trust this run yet:"
    bias = (
        ""
        if record.is_adjusted or record.gauge
        else " The error bars leave out the time-step bias."
    )
    return f"No check failed: the run can be trusted for the modes that it found.{bias}"
