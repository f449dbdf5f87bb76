"""The public class of a fitted model."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from coordinator.model import file
from coordinator.model.file import ModelFile
from coordinator.model.totals import Overview
from fedknn import files, text
from fedknn.errors import InputError


class FittedModel:
    """A model of one outcome, from `Federation.fit`. Give it to a query as `adjust`. It is not for publishing."""

    def __init__(self, content: ModelFile, warnings: Sequence[str] = ()) -> None:
        _, layout = content.layout()
        self._content = content
        self.outcome = content.scope.outcome
        self.features = list(content.features)
        self.rows = round(Overview(layout, content.totals, 0.0).rows)
        """How many patients it was fitted to."""
        self.masked = content.masked
        """Whether each site's part of the sums was hidden from the asker."""
        self.warnings = list(warnings)
        """What came up while it was fitted. They are not kept in its file."""

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        return cls(file.decode(text.read_bytes(Path(path), file.MAX_BYTES), os.fspath(path)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """An earlier model at that path is replaced, but no other file is. A new file is for its owner alone."""
        if check_replaceable(Path(path)):
            files.replace(Path(path), self._content.encode())
        else:
            files.create(Path(path), self._content.encode(), secret=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_bytes, (self._content.encode(),)

    def __repr__(self) -> str:
        date = self._content.date
        return f"FittedModel(outcome={self.outcome!r}, features=<{len(self.features)}>, date='{date}')"


def content_of(model: FittedModel) -> ModelFile:
    return model._content


def check_replaceable(path: Path) -> bool:
    """Whether a model is there already. Raises InputError if something else is."""
    if not os.path.lexists(path):
        return False
    try:
        FittedModel.open(path)
    except InputError:
        raise InputError(f"{path} holds something other than a model, so it is not replaced. Choose another.") from None
    return True


def _from_bytes(data: bytes) -> FittedModel:
    return FittedModel(file.decode(data, "The pickled model"))
