"""Finding modes, fitting Gaussians to them, and bridging to those. All of it runs on the host."""
