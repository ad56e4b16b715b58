"""Chains in motion: the compiled loop, its sums, and its tiles, devices and processes."""

from jaxtemper._chains.chains import Chains, empty_gauge
from jaxtemper._chains.clock import Clock
from jaxtemper._chains.ensemble import BlockReport, Ensemble
from jaxtemper._chains.gauge import safe_share
from jaxtemper._chains.inputs import CHECK, Batch, Goals, RunInputs, RunPlan
from jaxtemper._chains.loop import kept_of, values_of
from jaxtemper._chains.monitor import Monitor
from jaxtemper._chains.pairs import pair_values, pair_vector
from jaxtemper._chains.probes import Coordinates, spaced
from jaxtemper._chains.reports import MOST_ENDS, Pick, Report, Request
from jaxtemper._chains.summing import device_form
from jaxtemper._chains.together import Call, SharedFailure, Steps, alone, in_step, meeting, stacked
