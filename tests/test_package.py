"""The public interface is pinned, and imports point one way."""

import ast
import dataclasses
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import jaxtemper as jt

pytestmark = pytest.mark.quick
PACKAGE = Path(jt.__file__).parent
PINNED = Path(__file__).with_name("public_api.txt")
LAYERS = [
    "_faults _checks _parts _fusion _lanes _random _state _fingerprint _targets _ladders",
    "_jumps _pairs weights swaps kernels integrators systems theory",
    "_methods _run",
    "_result",
    "_tuning",
    "_host",
    "plots _numpyro __init__ __main__",
]


def signature(fn):
    found = inspect.signature(fn)
    plain = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    return str(found.replace(parameters=plain, return_annotation=found.empty))


def describe(name, value):
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from describe(f"{name}.{member}", getattr(value, member))
    elif not inspect.isclass(value):
        yield name + signature(value)
    elif issubclass(value, BaseException):
        yield f"{name} < {value.__base__.__name__}"
    elif issubclass(value, tuple):
        yield f"{name}({', '.join(value._fields)})"
    else:
        is_built_by_users = value is jt.Posterior or name.startswith("jt.theory")
        yield name + signature(value) * is_built_by_users
        fields = (
            [f.name for f in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        for member in sorted({*fields, *vars(value)}):
            if not member.startswith(("_", "tree_")):
                found = vars(value).get(member)
                yield f"{name}.{member}" + (signature(found) if inspect.isfunction(found) else "")


def test_public_names_and_signatures_are_pinned():
    """A line of the pinned file may gain an optional argument, and must never be lost."""
    assert list(describe("jt", jt)) == PINNED.read_text().splitlines()


def test_nothing_else_looks_public():
    for module in (jt, *(m for m in vars(jt).values() if inspect.ismodule(m))):
        if "._" not in module.__name__:
            assert {name for name in vars(module) if name[0] != "_"} == set(module.__all__)


def test_the_reference_names_everything_public():
    page = (Path(__file__).parent.parent / "docs" / "api.md").read_text()
    names = [line.split("(")[0].split(" ")[0].split(".") for line in describe("jt", jt)]
    assert [name for name in names if len(name) == 2 and f"`{name[-1]}" not in page] == []


def test_imports_point_down():
    height = {name: i for i, layer in enumerate(LAYERS) for name in layer.split()}
    upward = []
    for path in PACKAGE.rglob("*.py"):
        own = height[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text())):
            names = [
                alias.name for alias in getattr(node, "names", ()) if isinstance(alias, ast.alias)
            ]
            if isinstance(node, ast.ImportFrom):
                names = [f"{node.module}.{name}" for name in names]
            for parts in (f"{name}.__init__".split(".") for name in names):
                if parts[0] == "jaxtemper" and height.get(parts[1], len(LAYERS) - 1) > own:
                    upward.append((path.name, parts[1]))
    assert upward == []


def test_importing_loads_no_extra_and_changes_no_setting():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jaxtemper; "
        "extras = {'matplotlib', 'xarray', 'arviz', 'orbax', 'blackjax', 'numpyro'}; "
        "assert not extras & set(sys.modules); "
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
