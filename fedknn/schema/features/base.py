"""What every kind of feature can do."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

from fedknn import limits
from fedknn.schema.code_systems import CodeSystem
from fedknn.schema.values import BadValue, Numbers, Vocabulary


class Declared(Protocol):
    """What the schema declares about a feature, as far as reading a value needs it. A `Column` has all of it."""

    @property
    def size(self) -> int: ...

    @property
    def values(self) -> dict[str, tuple[str, ...]] | None: ...

    @property
    def missing(self) -> tuple[str, ...]: ...

    @property
    def system(self) -> CodeSystem | None: ...

    @property
    def vocabulary(self) -> Vocabulary: ...

    @property
    def numbers(self) -> Numbers: ...


class Form(ABC):
    keys: tuple[str, ...] = ()
    """The keys of schema.toml that only some kinds take, and this one does."""
    comparisons: tuple[str, ...] = ()
    """Those that a filter may use."""
    is_numeric = False
    """Whether a point holds it as numbers. Otherwise it holds it as one piece of text."""
    is_list = False
    longest = limits.MAX_TEXT_BYTES
    """The most bytes of that text."""

    @abstractmethod
    def read(self, feature: Declared, cell: object) -> Any:
        """A point's value: a list of numbers, or text. NaN and None leave it out. Raises BadValue."""

    def read_bound(self, feature: Declared, text: str) -> float | str | None:
        """What a filter compares with."""
        raise BadValue("is for a feature that cannot be filtered")

    def check_sent(self, text: str) -> None:
        """Raises BadValue for text from another member that `read` would not have given."""
        if len(text.encode()) > self.longest:
            raise BadValue(f"a category is longer than {self.longest} bytes")


def _plain(cell: object) -> object:
    if type(cell).__module__.startswith("numpy") and hasattr(cell, "tolist"):
        return cell.tolist()
    return None if type(cell).__name__ in ("NAType", "NaTType") else cell  # pandas' missing values


def unboxed(cell: object) -> object:
    """R has no single values, so its JSON holds `[63]` for 63, `[[1, 2]]` for one row's vector and `{}` for NULL."""
    cell = _plain(cell)
    if isinstance(cell, dict) and not cell:
        return None
    return _plain(cell[0]) if isinstance(cell, list | tuple) and len(cell) == 1 else cell
