"""The unstable cycles within a chaotic attractor."""
