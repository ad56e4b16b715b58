"""The tempering methods, one to a file."""
