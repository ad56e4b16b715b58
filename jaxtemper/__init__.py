"""Tempering in JAX."""

from jaxtemper._faults import SamplingError, TemperingWarning

__all__ = ["SamplingError", "TemperingWarning"]
