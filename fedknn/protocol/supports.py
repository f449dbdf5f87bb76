"""The names under which a member lists, in its status, what its version can do. Its policy may still refuse them.

Protobuf drops fields that it does not know. So a caller checks this list before it asks, and a member that lacks
something is named for an upgrade, and never answers another question.
"""

from fedknn.protocol.messages import TERMS

STATISTICS = "statistics"
SYNOPSIS = "synopsis"
SHARED_NOISE = "shared noise"
CODES = "codes"
PACKED_OPENING = "packed opening"
RETIREMENT = "retirement"
"""Private votes say whether earlier questions could have retired records."""

ALL = (*TERMS, STATISTICS, SHARED_NOISE, RETIREMENT, SYNOPSIS, CODES, PACKED_OPENING)
"""Each of a question's terms is listed under its own name."""
