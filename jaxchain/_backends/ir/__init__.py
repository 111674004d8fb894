"""A program as a graph of scalar operations, which every compiled back end shares."""
