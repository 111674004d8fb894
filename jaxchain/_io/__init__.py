"""Saving and opening results, and loading models."""
