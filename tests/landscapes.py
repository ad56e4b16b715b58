"""A target's landscape, with no run around it."""

import inspect

import jaxtemper as jt
from jaxtemper._landscape.evaluator import Evaluator
from jaxtemper._landscape.landscape import Landscape
from jaxtemper._run.sample import check
from jaxtemper._targets import as_position


def problem_of(target, position, **options):
    given = inspect.signature(jt.sample).bind(0, target, position, **options)
    given.apply_defaults()
    return check(given.arguments)


def landscape_of(target, position, name=""):
    return Landscape(
        Evaluator([jt.replica_exchange()._path(target, as_position(position))], name, 1)
    )
