"""Warm-up, and the optimisation of ladders."""
