"""Adaptation between windows: one schedule, and an adapter for each tuned quantity."""
