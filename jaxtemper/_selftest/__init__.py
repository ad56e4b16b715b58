"""`python -m jaxtemper --check`: known answers and timings on whatever device JAX finds."""
