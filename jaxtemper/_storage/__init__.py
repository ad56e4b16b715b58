"""Saved results, checkpoints and their formats."""
