"""A checked request, as every part of a run reads it."""

from jaxtemper._problem.plan import FEWEST_STEPS, LEAST_HEAT, Goals, Plan, Quantity
from jaxtemper._problem.probes import Coordinates, Particles, Probes, spaced
from jaxtemper._problem.problem import CHECK, Batch, Findings, Functions, Measures, Problem, Trace
