"""Between the sites' classes, which are text, and a caller's own labels, which may be numbers or booleans."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedknn.errors import InputError
from fedknn.schema import Column
from fedknn.schema.values import BadValue, spell, token

_WHOLE = re.compile(r"0|-?[1-9]\d{0,17}", re.ASCII)


class Classes:
    def __init__(self, label: Column, y: Any = None) -> None:
        """`y` shows how the caller writes classes. Without it they are text, or integers if all look so."""
        self._label = label
        self._own: dict[str, Any] = {}
        """The caller's label for each class, by key. Pickled estimators hold it under this name."""
        labels = [] if y is None else _column(y)
        for value in dict.fromkeys(labels):
            key = self._key_of(value)
            other = self._own.setdefault(key, value)
            if other is not value:
                raise InputError(
                    f"y has both {other!r} and {value!r}, which the schema counts as the class {key!r}. "
                    "Give y one value for each class."
                )
        self._types = {type(value) for value in self._own.values()}
        keys = list(label.values or self._own)
        classes = self.as_given(keys)
        order = np.argsort(classes)
        self.known: NDArray[Any] = classes[order]
        """The classes that the schema declares, or else those in y, sorted."""
        self.positions = {keys[index]: position for position, index in enumerate(order)}
        """Each known class's place, by key."""

    @property
    def declared(self) -> list[str]:
        """The classes as the schema names them, if it does."""
        return list(self._label.values or ())

    def key(self, name: str) -> str:
        """The form in which a class named by a site is compared."""
        return name if self._label.values else token(name)

    def keys(self, y: Any) -> list[str]:
        values = _column(y)
        keys = {value: self._key_of(value) for value in dict.fromkeys(values)}
        return [keys[value] for value in values]

    def as_given(self, names: Sequence[str]) -> NDArray[Any]:
        """The sites' classes as the caller writes them."""
        if self._own:
            return np.array([self._like_y(name) for name in names])
        whole = all(_WHOLE.fullmatch(name) for name in self._label.values or names)
        return np.array(names, dtype=np.int64 if whole else str)

    def _key_of(self, value: object) -> str:
        try:
            missing = value is None or type(value).__name__ == "NAType"
            key = None if missing else self._label.vocabulary.read(spell(value))
        except BadValue as error:
            raise InputError(f"y holds {value!r:.60}, which {error}.") from None
        if key is None:
            raise InputError(f"y holds {value!r}, which is a missing label. Leave those rows out.")
        return key

    def _like_y(self, name: str) -> Any:
        """A site's class as y has it. One that y lacks gets the type of y's labels, if one of its codes has that."""
        key = self.key(name)
        if key in self._own:
            return self._own[key]
        if str in self._types:
            return name
        kind = next(iter(self._types))
        for code in (self._label.values or {}).get(name, (name,)):
            try:
                value = kind(float(token(code)))
            except (TypeError, ValueError, OverflowError):
                continue
            if token(spell(value)) == token(code):
                return value
        raise InputError(f"The sites' class {name!r} is no {kind.__name__}, as y's labels are. Give y as text.")


def _column(y: Any) -> list[Any]:
    array = np.asarray(y)
    if array.ndim == 0 or array.size != len(array):
        raise InputError(f"y must have one label a row, but its shape is {array.shape}.")
    return [value.item() if isinstance(value, np.generic) else value for value in array.ravel().tolist()]
