"""Runs a program through XLA, on any of JAX's devices."""
