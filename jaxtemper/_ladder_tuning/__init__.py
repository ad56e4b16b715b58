"""The optimisation of a ladder by gradient."""
