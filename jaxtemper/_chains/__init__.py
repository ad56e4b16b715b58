"""Chains in motion: the compiled loop, and a round of it on the devices."""

from jaxtemper._chains.blocks import Blocks, Steering
from jaxtemper._chains.chains import Chains, in_order
from jaxtemper._chains.ensemble import Ensemble, Member, Workspace
from jaxtemper._chains.gauge import Gauge, safe_share
from jaxtemper._chains.loop import Observer, View
from jaxtemper._chains.requests import Pick, Reader, Request, Seen, States
