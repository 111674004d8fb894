"""Compiles loops over arrays, written in a small part of Python, to machine code for this CPU.

A NumPy call costs a microsecond or more, which is far more than the arithmetic on a small matrix.
"""
