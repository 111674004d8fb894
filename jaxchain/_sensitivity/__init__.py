"""Runs that JAX can differentiate, and their derivative rules."""
