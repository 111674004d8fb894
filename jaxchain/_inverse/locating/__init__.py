"""Finds bifurcations in a box by descent from many starts, and has continuation verify them."""
