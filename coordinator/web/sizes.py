"""Measures JSON before it is read. As objects it can take 40 times its size, so no large part is read whole."""

from dataclasses import dataclass

import msgspec

from coordinator.web import uploads
from coordinator.web.problems import Rejected
from fedknn import limits
from fedknn.errors import InputError
from fedknn.schema import points

MAX_PART_BYTES = limits.MAX_POINT_FILE_BYTES
"""Of one point, and of all the options together."""
MAX_BRACKETS = 4 * limits.MAX_DIMENSIONS
"""In one point. It needs at most one for each feature."""


class _Bulk(msgspec.Struct):
    """The parts of a body that may be large. Decoding this passes over all the others."""

    points: msgspec.Raw = msgspec.Raw()
    table: msgspec.Raw = msgspec.Raw()


def check_options(body: bytes) -> None:
    """Refuse a body that is large for any other reason than its `points` or `table`."""
    if len(body) <= MAX_PART_BYTES:
        return
    bulk = msgspec.json.decode(body, type=_Bulk)
    if len(body) - len(bulk.points) - len(bulk.table) > MAX_PART_BYTES:
        raise Rejected(413, f"Apart from `points` or `table`, a body may have {MAX_PART_BYTES // 2**20} MiB.")


def split_points(listed: msgspec.Raw) -> list[msgspec.Raw]:
    """Each point of a list, still unread. They are counted first, and the count stops at the first too many."""
    count = 0

    def count_one() -> None:
        nonlocal count
        count += 1
        if count > uploads.MAX_ROWS:
            raise Rejected(413, f"There are more rows than the limit of {uploads.MAX_ROWS:,}. Send fewer at a time.")

    # Neither class has a field, so msgspec passes over what a point holds.
    @dataclass
    class ByName:
        def __post_init__(self) -> None:
            count_one()

    class InOrder(msgspec.Struct, array_like=True):
        def __post_init__(self) -> None:
            count_one()

    try:
        msgspec.json.decode(listed, type=list[ByName | InOrder])
    except msgspec.ValidationError as error:
        raise InputError(f"`points` must be a list, with an object or an array for each point. {error}.") from None
    return msgspec.json.decode(listed, type=list[msgspec.Raw])


def read_point(unread: msgspec.Raw, origin: str) -> object:
    """One point as Python's objects. Messages call it `origin`."""
    content = bytes(unread)
    if len(content) > MAX_PART_BYTES or content.count(b"{") + content.count(b"[") > MAX_BRACKETS:
        limit = f"{MAX_PART_BYTES // 2**20} MiB, and {MAX_BRACKETS:,} lists and objects"
        raise Rejected(413, f"{origin} is too large. One point may have {limit}.")
    return points.parse_json(content, origin)
