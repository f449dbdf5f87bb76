"""Finds a query whose rows depend on the order of its input, by running it again on that input reversed.

`arg_max`, `first_value`, `row_number` and `ASOF JOIN` leave ties to the engine, and there one patient's presence can
change what is served for another. This can show that fault in today's data. It cannot show that a query is free of it.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from fedknn.tables.cells.identifiers import patient_keys
from fedknn.text import counted, some
from site_agent.config import SiteConfig
from site_agent.data.dataset import Dataset
from site_agent.data.loading import load_dataset

_NOT_TRIED = (
    "a database's input cannot be reordered from here. If a query or a view makes these rows, make sure that it "
    "settles every tie by the rows' own values (docs/sources.md)."
)


def not_tried(config: SiteConfig) -> str | None:
    """A note for a private site that reads a database, whose query or view may have the fault too."""
    if config.privacy and "://" in (config.data.path or ""):
        return _NOT_TRIED
    return None


def fault(config: SiteConfig, dataset: Dataset) -> str | None:
    """What changes in `dataset` when its query reads each table backwards, if anything does."""
    if not config.data.has_query or not Path(config.data.path or "").is_dir():
        return None
    backwards, _ = load_dataset(config, reverse_input=True)
    patients = _patients(dataset)
    patients_backwards = _patients(backwards)
    changes = []
    for (name, cells), (_, cells_backwards) in zip(_columns(dataset), _columns(backwards), strict=True):
        before = Counter(zip(patients, cells, strict=True))
        after = Counter(zip(patients_backwards, cells_backwards, strict=True))
        if before != after:
            rows = max((before - after).total(), (after - before).total())
            changes.append(f"{name!r} in {counted(rows, 'row')}")
    if not changes:
        return None
    return (
        f"The query's result depends on the order of its input. Reading the tables backwards changes {some(changes)}. "
        "Settle every tie by the rows' own values, as in arg_max(chol, (taken, chol)). See docs/sources.md."
    )


def _patients(dataset: Dataset) -> Sequence[object]:
    if dataset.patients is None:
        return [None] * len(dataset)
    return list(patient_keys(dataset.patients).to_pylist())


def _columns(dataset: Dataset) -> Iterator[tuple[str, Sequence[object]]]:
    """Each served column's name and cells, in a form that two loads of the same rows share."""
    schema = dataset.schema
    for feature in schema.features:
        first = schema.offsets[feature.name]
        block = dataset.values[first : first + feature.size]
        if feature.kind == "category":
            names = {code: name for name, code in reversed(dataset.codes[feature.name].items())}
            yield feature.name, [names.get(code) for code in block[0].tolist()]
        elif feature.kind == "codes":
            texts = dataset.lists[feature.name].texts()
            yield feature.name, [texts[row] for row in dataset.source_rows.tolist()]
        else:
            yield feature.name, _rounded(block)
    for name, outcome in dataset.outcomes.items():
        if outcome.classes:
            classes = [*outcome.classes, None]
            yield name, [classes[code] for code in outcome.values.tolist()]
        else:
            endings = [flags for flags in (outcome.events, outcome.competing) if flags is not None]
            yield name, _rounded(np.stack([outcome.values, *endings]))


def _rounded(block: np.ndarray) -> list[bytes]:
    """Each row's numbers, without the last digits, in which a sum of floats depends on its order."""
    with np.errstate(over="ignore"):
        rounded = block.round(12).astype(np.float32) + 0  # adding 0 makes -0 into 0
    rounded[np.isnan(rounded)] = np.nan
    return [row.tobytes() for row in rounded.T]
