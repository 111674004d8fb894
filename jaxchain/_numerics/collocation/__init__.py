"""Boundary-value problems by adaptive Radau collocation. It knows nothing of models."""
