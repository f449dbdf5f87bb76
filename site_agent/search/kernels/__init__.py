"""The loops that Numba compiles. Importing any of them loads the compiler, so `compiling.start` comes first.

They check no index and allocate nothing: their callers size every array.
"""
