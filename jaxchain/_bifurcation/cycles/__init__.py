"""Cycles: finding them, their multipliers, and their curves."""
