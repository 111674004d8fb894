"""Programs with large arrays, whose operations stay loops over memory.

One node of the scalar graph stands for every entry of such an array, so the graph, the code and
the time to compile do not grow with the arrays.
"""
