"""The stored figures, and the manual's tables that are written from them.

A page holds a table between the lines `<!-- figures: NAME -->` and `<!-- end -->`.
"""

import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[1]
FILE = Path(__file__).with_name("figures.json")
_PLACE = re.compile(r"^<!-- figures: (\w+) -->\n.*?^<!-- end -->$", re.MULTILINE | re.DOTALL)
# The rows of the README's table, each with the table that it sums up and the rows that count. A
# problem on which reddemcee or tempered SMC does not mix at all would only inflate a mean.
_PEERS = {
    "TensorFlow Probability's replica exchange, on four problems": ("peers", {"Sampler": "TFP"}),
    "reddemcee, on a mixture in the plane; more on the other three": (
        "peers",
        {"Sampler": "reddemcee", "Problem": "Gaussian mixture"},
    ),
    "BlackJAX's tempered SMC, for an evidence": (
        "peers",
        {"Sampler": "Tempered SMC", "Problem": "Evidence"},
    ),
    "BlackJAX's nested sampler, for six evidences to ± 0.01": ("evidence", {"Sampler": "`nss`"}),
    "Replica exchange in OpenMM, with heavy hydrogens, on alanine dipeptide": (
        "molecule",
        {"Sampler": "OpenMM"},
    ),
    "NumPyro's NUTS, to an effective sample size of 2,000 on four regressions": (
        "posteriors",
        {"Sampler": "NUTS"},
    ),
}


class Table(NamedTuple):
    """A `float` is shown to two significant figures, and an `int` whole."""

    head: Sequence[str]
    rows: Sequence[Sequence[str | float]]

    def column(self, name: str, **where: str) -> list[Any]:
        named = [dict(zip(self.head, row, strict=True)) for row in self.rows]
        return [row[name] for row in named if where.items() <= row.items()]


def shown(cell: str | float) -> str:
    if isinstance(cell, float):
        return f"{float(f'{cell:.2g}'):,.10g}"
    return f"{cell:,}" if isinstance(cell, int) else cell


def markdown(table: Table) -> str:
    head, *rows = (f"| {' | '.join(map(shown, row))} |\n" for row in (table.head, *table.rows))
    return "".join([head, "|---" * len(table.head) + "|\n", *rows])


def read(file: Path) -> dict[str, Any]:
    return json.loads(file.read_text()) if file.exists() else {}


def store(file: Path, tables: dict[str, Table], command: str, machine: str) -> None:
    """These tables take the place of any with their names."""
    facts = {"command": command, "machine": machine}
    _write(file, read(file) | {name: facts | table._asdict() for name, table in tables.items()})


def _write(file: Path, entries: dict[str, Any]) -> None:
    text = json.dumps(entries, ensure_ascii=False, indent=1)
    # A row to a line, so that a change shows in a diff.
    file.write_text(re.sub(r"\n {4}|\n {3}(?=\])", " ", text) + "\n")


def captioned(entry: dict[str, Any]) -> str:
    table = markdown(Table(entry["head"], entry["rows"]))
    return f"{table}\nFrom `python -m bench {entry['command']}`, on {entry['machine']}.\n"


def _summary(entries: dict[str, Any]) -> str:
    """The README's table: each peer's time over ours, as a geometric mean with its range."""

    def ratios(name: str, where: dict[str, str]) -> list[str]:
        table, cells = Table(entries[name]["head"], entries[name]["rows"]), []
        for values in (table.column(x, **where) for x in ("Ratio", "Warm")):
            mean = shown(math.prod(values) ** (1 / len(values)))
            cells.append(
                mean + f" ({shown(min(values))} to {shown(max(values))})" * (len(values) > 1)
            )
        return cells

    rows = [(words, *ratios(*source)) for words, source in _PEERS.items()]
    table = markdown(Table(("Against", "With compilation", "Once compiled"), rows))
    return f"{table}\nOn {entries['peers']['machine']}.\n"


def pages() -> dict[Path, str]:
    """The text that each page should have."""
    entries = read(FILE)

    def filled(place: re.Match[str]) -> str:
        if (name := place[1]) == "summary" and entries.keys() >= {x for x, _ in _PEERS.values()}:
            text = _summary(entries)
        else:
            text = captioned(entries[name]) if name in entries else "Not measured.\n"
        return f"<!-- figures: {name} -->\n\n{text}\n<!-- end -->"

    paths = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    return {path: _PLACE.sub(filled, path.read_text()) for path in paths}


def write_pages(*more: Path) -> None:
    """First add the figures in these files to those that are stored."""
    for file in more:
        _write(FILE, read(FILE) | json.loads(file.read_text()))
    for path, text in pages().items():
        path.write_text(text)
