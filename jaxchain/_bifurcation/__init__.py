"""Equilibria, cycles and connections, the curves on which they bifurcate, and normal forms."""
