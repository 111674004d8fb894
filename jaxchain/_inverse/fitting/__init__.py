"""Estimates parameters and the initial state from a time series, by Bock's multiple shooting."""
