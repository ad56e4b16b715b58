"""The test of convergence, and the checks for faults in a user's model."""
