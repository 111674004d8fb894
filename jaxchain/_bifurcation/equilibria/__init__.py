"""Finds equilibria by Newton's method from many starts at once, and reads their eigenvalues."""
