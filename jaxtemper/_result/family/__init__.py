"""Estimates for a `Family`: MBAR on the full matrix of reduced energies."""
