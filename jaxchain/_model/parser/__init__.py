"""Models that are written as text: XPPAUT files and plain equations. Nothing in them is executed.

lines (`lines`) -> definitions (`statements`, `syntax`) -> a list of operations (`tape`) -> `build`.
"""
