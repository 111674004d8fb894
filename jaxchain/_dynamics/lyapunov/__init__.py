"""Lyapunov spectra, and the classification of attractors by them."""
