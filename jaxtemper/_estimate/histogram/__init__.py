"""Estimates for a linear path: MBAR on a histogram of its one energy."""
