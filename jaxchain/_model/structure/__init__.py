"""What a model is like, read from its trace and from a short pilot run."""
