"""How large a written model may be. docs/model-files.md states these."""

FILE_BYTES = 2**20
STATEMENTS = 20_000
STATES = 2_000
DEPTH = 100
OPERATIONS = 50_000
# Symbols read and expanded. Most of them repeat an operation, and cost nothing later.
SYMBOLS = 500_000
