"""Inverse problems: fitting data, locating bifurcations, and steering to an objective."""
