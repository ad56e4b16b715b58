"""What is sampled, and the state of its replicas."""

from jaxtemper._targets.arguments import call_with, named_arguments, parameters_of
from jaxtemper._targets.draws import draws_of, example_of
from jaxtemper._targets.family import Family, features_of, ladder_for
from jaxtemper._targets.family_model import FamilyModel, is_real, reduced_energy
from jaxtemper._targets.layout import Layout, as_position, entry_name, is_numbers
from jaxtemper._targets.model import Model, is_invalid
from jaxtemper._targets.posterior import Posterior, as_target, scalar_call
from jaxtemper._targets.rungs import (
    Temperatures,
    bounded,
    force,
    reported,
    rise,
    swap_log_ratio,
    temper,
)
from jaxtemper._targets.state import Info, State, merge, permute, select
