"""A target's landscape, with no run around it."""

import jaxtemper as jt
from jaxtemper._landscape.evaluator import Evaluator
from jaxtemper._landscape.landscape import Landscape
from jaxtemper._targets import as_position


def landscape_of(target, position, name=""):
    return Landscape(
        Evaluator([jt.replica_exchange()._path(target, as_position(position))], name, 1)
    )
