"""Finds every curve in a plane of two parameters, with no starting point given."""
