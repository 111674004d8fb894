"""Emits the scalar graph as vector machine code, with one member in each SIMD lane."""
