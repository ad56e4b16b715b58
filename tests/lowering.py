"""The programs of a run as a GPU or a TPU would be given them."""

import contextlib
from unittest import mock

import jax

_DRAWING = {"advance", "read", "_staged", "_folded"}


@contextlib.contextmanager
def lowered_for_accelerators(platforms=("cuda",)):
    """The modules of the programs that runs compile ahead of time, which are those that draw."""
    modules, lower = [], jax.stages.Traced.lower

    def spy(traced, **options):
        if traced.fun_name in _DRAWING:
            modules.extend(lower(traced, lowering_platforms=(x,)).compiler_ir() for x in platforms)
        return lower(traced, **options)

    with mock.patch.object(jax.stages.Traced, "lower", spy):
        yield modules


def waits(module):
    """The branches, and the loops that do not count from one constant to another."""
    return sum(map(_is_wait, _operations(module.operation)))


def _operations(op):
    for region in op.regions:
        for block in region.blocks:
            for inner in block.operations:
                yield inner.operation
                yield from _operations(inner.operation)


def _made_by(value):
    return getattr(getattr(value.owner, "operation", None), "name", None)


def _is_wait(op):
    if op.name in ("stablehlo.case", "stablehlo.if"):
        return _made_by(op.operands[0]) != "stablehlo.constant"  # As a choice of platform is.
    return op.name == "stablehlo.while" and not _is_counted(op)


def _is_counted(loop):
    condition = loop.regions[0].blocks[0]
    test = condition.operations[len(condition.operations) - 1].operands[0]
    if _made_by(test) != "stablehlo.compare":
        return False
    counter, end = test.owner.operands
    starts = [
        x for x, own in zip(loop.operands, condition.arguments, strict=True) if own == counter
    ]
    return [_made_by(x) for x in (*starts, end)] == ["stablehlo.constant"] * 2
