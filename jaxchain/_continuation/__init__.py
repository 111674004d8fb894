"""Branches of equilibria, the curves and lines on which they bifurcate, and normal forms."""
