"""What is sampled, and the state of its replicas."""

from jaxtemper._targets.layout import Layout, as_position
from jaxtemper._targets.model import Model, is_invalid
from jaxtemper._targets.posterior import Posterior, as_target, scalar_call
from jaxtemper._targets.rungs import bounded, force, rise, swap_log_ratio, temper
from jaxtemper._targets.state import Info, State, merge, permute, select
