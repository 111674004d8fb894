"""Follows a curve F(u) = 0, and locates the zeros of test functions on it, for any F."""
