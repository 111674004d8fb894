"""Periodic orbits of a map: a model's own, or the return map of a flow that has jumps."""
