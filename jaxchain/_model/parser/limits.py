"""Limits on a written model's size, which docs/model-files.md states.

Arrays, sums and nested functions let a short text expand without bound. These refuse it before it
takes the memory, the time or Python's stack.
"""

FILE_BYTES = 2**20
STATEMENTS = 20_000
STATES = 2_000
DEPTH = 100
OPERATIONS = 50_000
# Symbols read and expanded. Most of them repeat an operation, and cost nothing later.
SYMBOLS = 500_000
