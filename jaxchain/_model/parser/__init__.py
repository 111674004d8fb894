"""Models that are written as text: XPPAUT files and plain equations. Nothing in them is executed.

statements (`lines`) -> definitions (`statements`, `syntax`) -> operations (`tape`) -> `build`
"""
