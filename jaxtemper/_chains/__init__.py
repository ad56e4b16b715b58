"""Chains in motion: the compiled loop, and its tiles, devices and processes."""

from jaxtemper._chains.clock import Clock
from jaxtemper._chains.ensemble import MOST_ENDS, BlockReport, Ensemble, empty_gauge
from jaxtemper._chains.gauge import safe_share
from jaxtemper._chains.inputs import CHECK, Goals, RunInputs, RunPlan
from jaxtemper._chains.loop import kept_of, values_of
from jaxtemper._chains.monitor import Monitor
from jaxtemper._chains.probes import Coordinates, spaced
