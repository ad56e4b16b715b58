"""Estimators, error bars and diagnostics."""
