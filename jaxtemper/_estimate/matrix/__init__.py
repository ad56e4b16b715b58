"""Estimates for a path that is not linear: MBAR on the full matrix of reduced energies."""
