"""The sizes at which the search changes its method or splits its work. None of them can change an answer."""

SCAN_VALUES = 2**17
"""A table with more values than this repays compiling the kernels."""
PLAIN_VALUES = 2**16
"""Measuring this many is quicker than scoring them first."""
BLOCK_VALUES = 2**17
STRETCH_VALUES = 2**19
MAX_CANDIDATES = 2**17
SHARED_VALUES = 2**22  # nor these to sweep
FEW_TIES = 900
MANY_TIES = 2**14
NARROW = 6
"""Up to this many dimensions, blocks are small."""
