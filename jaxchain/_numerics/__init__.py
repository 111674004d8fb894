"""Numerical methods that know nothing of models: Newton, arclength and collocation."""
