"""The host layer: input checks, compiled chunks, devices, progress and storage."""
