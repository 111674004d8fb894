"""Runs that JAX can differentiate, and descents on them."""
