"""What `site-agent check` prints: the rows that would be served, and what looks wrong with them."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from fedknn.schema import Column, Outcome
from fedknn.schema.values import spell
from fedknn.tables.cells.code_doubts import damage, declaration, likely_system
from fedknn.tables.cells.codes import CodeLists
from fedknn.tables.cells.identifiers import patient_keys
from fedknn.tables.cells.mapping import table_name
from fedknn.text import counted, printable
from site_agent.data.dataset import Dataset
from site_agent.data.outcomes import event_advice
from site_agent.data.patients import ANOTHER_ROW

_SHOWN_CATEGORIES = 6
_SHOWN_CLASSES = 20
_SPREAD_PER_SCALE = (1 / 20, 5)  # a fitting scale is about two standard deviations
_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?")
_MISSING_CODE = re.compile(r"0|-1|-?(9+(\.9+)?|9+8|88+|77+)")


def report(dataset: Dataset, origin: str, other_warnings: Sequence[str] = ()) -> str:
    """Plain text for the site's own terminal. It shows values, so it belongs in no log."""
    schema = dataset.schema
    total = len(dataset) + sum(dataset.left_out.values())
    lines = [f"{origin}: {len(dataset):,} of {counted(total, 'row')} would be served."]
    lines += [f"  {counted(count, 'row')} left out: {reason}" for reason, count in dataset.left_out.items()]
    if dataset.notices:
        lines += ["", "While reading:", *(f"  {notice}" for notice in dataset.notices)]
    if not len(dataset):
        return "\n".join(map(printable, [*lines, "", "Warnings:", "  - The site would have no rows to offer."]))

    table = [("feature", "kind", "missing", "values")]
    warnings = list(other_warnings)
    for feature in schema.features:
        missing, summary, doubts = _feature(dataset, feature)
        table.append((feature.name, feature.kind, _share(missing), summary))
        warnings += [f"{feature.name}: {doubt}" for doubt in (*doubts, *_range_doubts(dataset, feature))]
    outcomes: list[str] = []
    for outcome in schema.outcomes:
        summary, doubts = _outcome(dataset, outcome)
        outcomes.append(f"{'Outcome' if outcomes else 'Label'} {outcome.name}: {summary}")
        warnings += [f"{outcome.name}: {doubt}" for doubt in doubts]
    if total - dataset.left_out.get(ANOTHER_ROW, 0) > 2 * len(dataset):
        warnings.append("Most rows are left out. Check the label's column and the `missing` codes.")
    warnings += [f"{schema.id}: {doubt}" for doubt in _identifier_doubts(dataset)]

    lines += ["", *_aligned(table), "", *outcomes, ""]
    lines += ["Warnings:", *(f"  - {warning}" for warning in warnings)] if warnings else ["No warnings."]
    return "\n".join(map(printable, lines))


def _feature(dataset: Dataset, feature: Column) -> tuple[float, str, list[str]]:
    """The share of values that is missing, a summary of the others, and what looks wrong."""
    first = dataset.schema.offsets[feature.name]
    block = dataset.values[first : first + feature.size]
    missing = sum(int(np.isnan(dimension).sum()) for dimension in block) / block.size
    if missing == 1:
        return missing, "none", ["missing in every row. Check that this is the right column."]
    if feature.kind == "vector":
        low = np.fmin.reduce(block, axis=1)
        high = np.fmax.reduce(block, axis=1)
        doubts = [] if len(dataset) == 1 or (low < high).any() else ["the same vector in every row."]
        return missing, f"{feature.size} components, {np.nanmin(low):g} to {np.nanmax(high):g}", doubts
    present = block[0][~np.isnan(block[0])]
    if feature.kind == "number":
        scaled = dataset.schema.metric not in ("hamming", "cosine")
        return missing, _range(present), list(_number_doubts(present, feature, scaled=scaled))
    if feature.kind == "codes":
        return missing, *_lists(dataset.lists[feature.name], present.astype(np.intp), feature)
    codes = dataset.codes[feature.name]
    tally = np.bincount(present.astype(np.intp), minlength=len(codes))
    names = {code: name for name, code in reversed(codes.items())}
    counts = Counter({names[code]: int(tally[code]) for code in sorted(names) if tally[code]})
    return missing, _counts(counts, _SHOWN_CATEGORIES), list(_category_doubts(counts, feature))


def _lists(lists: CodeLists, rows: NDArray[np.intp], feature: Column) -> tuple[str, list[str]]:
    """A summary of these rows' lists of codes, and what looks wrong."""
    sizes = np.diff(lists.offsets)[rows]
    summary = f"{sizes.min()} to {sizes.max()} codes a row, such as {', '.join(lists.names[:3]) or '-'}"
    system = None if feature.system else likely_system(lists.spellings)
    if system is None:
        return summary, []
    summary += f"; they look like {system.title} ({declaration(system)})"
    harms = " and ".join(damage(lists.spellings, system, quoting=True))
    if not harms:
        return summary, []
    return summary, [f"without a `system`, {harms}. Declare {declaration(system)} in every member's schema.toml."]


def _range_doubts(dataset: Dataset, feature: Column) -> Iterator[str]:
    if feature.range is not None:
        block = dataset.values[dataset.schema.offsets[feature.name] :][: feature.size]
        if count := int(((block < feature.range[0]) | (block > feature.range[1])).any(axis=0).sum()):
            yield (
                f"{counted(count, 'row')} outside its range of {feature.range_in_words}, served all the same. "
                f"Check the unit, and `missing` and `factor` in {table_name(feature.name)}."
            )


def _outcome(dataset: Dataset, outcome: Outcome) -> tuple[str, list[str]]:
    """A summary of the outcome's values, and what looks wrong."""
    held = dataset.outcome(outcome.name)
    rows = slice(None) if held.present is None else held.present
    values = held.values[rows]
    if not len(values):
        return "none", ["missing in every row. Check that this is the right column."]
    lacking = "" if held.present is None else f"; missing in {counted(len(dataset) - len(values), 'row')}"
    if outcome.column.kind == "category":
        tally = np.bincount(values.astype(np.intp), minlength=len(held.classes))
        counts = Counter(dict(zip(held.classes, tally.tolist(), strict=True)))
        return _counts(counts, _SHOWN_CLASSES) + lacking, list(_class_doubts(+counts))
    numbers = values.astype(np.float64, copy=False)
    if held.events is None:
        return _range(numbers) + lacking, list(_number_doubts(numbers, outcome.column, scaled=False))
    events = int(held.events[rows].sum())
    competing = 0 if held.competing is None else int(held.competing[rows].sum())
    censored = len(values) - events - competing
    doubts = []
    if censored == 0:
        doubts.append(f"no row is censored{event_advice(outcome)}.")
    if events == 0:
        flat = "incidence from this site stays at 0%" if outcome.competing else "curve from this site stays at 100%"
        doubts.append(f"no events, so every {flat}{event_advice(outcome)}.")
    if outcome.competing and competing == 0:
        doubts.append("no competing events. If this site codes them as censored, risks will be overstated.")
    if np.mean([bool(_DATE.fullmatch(spell(time))) for time in numbers[:1000].tolist()]) > 0.8:
        doubts.append("the times look like dates, such as 20210314. Give the time from the start of follow-up.")
    ended = f"{events:,} events, {competing:,} competing" if outcome.competing else f"{events:,} events"
    return f"{ended}, {censored:,} censored; times {_range(numbers)}{lacking}", doubts


def _class_doubts(counts: Counter[str]) -> Iterator[str]:
    if len(counts) == 1:
        yield f"a single class, {next(iter(counts))}, so every vote from this site is the same."
    elif _mostly_distinct(counts):
        yield f'{len(counts):,} classes in {counted(counts.total(), "row")}. Should it be kind = "number"?'


def _number_doubts(present: NDArray[np.float64], column: Column, *, scaled: bool) -> Iterator[str]:
    table = table_name(column.name)
    advice = f"If it means unknown, list it under `missing` in {table}."
    if present.min() == present.max():
        if len(present) > 1:
            yield f"{present[0]:g} in every row that has a value. {advice}"
        return
    for extreme in (present.min(), present.max()):
        others = present[present != extreme]
        count = len(present) - len(others)
        if _stands_apart(extreme, count, others):
            yield (
                f"{extreme:g} in {counted(count, 'row')}, far from the other values "
                f"({others.min():g} to {others.max():g}), looks like a missing code. {advice}"
            )
            present = others
    spread = float(present.std())
    if scaled and len(present) >= 10 and not _SPREAD_PER_SCALE[0] <= spread / column.scale <= _SPREAD_PER_SCALE[1]:
        yield (
            f"the standard deviation, {spread:.3g}, is far {'above' if spread > column.scale else 'below'} "
            f"the schema's scale, {column.scale:g}. If the units differ, set `factor` in {table}."
        )


def _stands_apart(extreme: float, count: int, others: NDArray[np.float64]) -> bool:
    """Whether a wide gap lies before the least or greatest value, and it is frequent or a customary code."""
    customary = bool(_MISSING_CODE.fullmatch(f"{extreme + 0.0:.10g}"))
    if not customary and count < max(3, len(others) / 50):
        return False
    distinct = np.unique(others)
    if len(distinct) < 2 or len(others) < 5:
        return False
    if extreme == -1 and distinct[0] >= 0 and len(distinct) > 3:  # the only negative value
        return True
    lower, upper = np.percentile(others, [25, 75])
    usual = max(upper - lower, 2 * np.median(np.diff(distinct)))
    return bool(np.abs(distinct - extreme).min() > usual * (1 if customary and count > 1 else 3))


def _category_doubts(counts: Counter[str], column: Column) -> Iterator[str]:
    if len(counts) == 1 and counts.total() > 1:
        yield f"{next(iter(counts))} in every row that has a value."
    elif _mostly_distinct(counts):
        yield (
            f"{len(counts):,} categories in {counted(counts.total(), 'row')} looks like an identifier, free text or "
            "a number. It will hardly ever match a query."
        )
    elif column.values is None and any(re.fullmatch(r"-?\d+,\d+", name) for name in counts):
        yield "some codes have a comma, and will not match codes with a point. If they should, set `decimal`."


def _mostly_distinct(counts: Counter[str]) -> bool:
    return counts.total() >= 10 and 2 * len(counts) > counts.total()


def _identifier_doubts(dataset: Dataset) -> Iterator[str]:
    if dataset.patients is None:
        return
    patients = patient_keys(dataset.patients)
    if patients.null_count:
        yield f"missing in {counted(patients.null_count, 'row')}, which `site-agent lookup` cannot trace to a patient."
    if repeats := len(patients) - patients.null_count - pc.count_distinct(patients).as_py():
        yield f"repeated in {counted(repeats, 'row')}. One patient can then be several neighbours. See `per_patient`."


def _share(share: float) -> str:
    """As a percentage. Only exactly none or all is shown as 0% or 100%."""
    if share in (0, 1):
        return f"{share:.0%}"
    return f"{min(max(share, 0.001), 0.999):.1%}"


def _range(values: NDArray[np.float64]) -> str:
    return f"{values.min():.10g} to {values.max():.10g}, mean {values.mean():.4g}"


def _counts(counts: Counter[str], most: int) -> str:
    shown = ", ".join(f"{name} ({count:,})" for name, count in counts.most_common(most))
    return shown + (f" and {len(counts) - most:,} more" if len(counts) > most else "")


def _aligned(table: Sequence[tuple[str, str, str, str]]) -> list[str]:
    width = max(len(printable(row[0])) for row in table)
    return [f"{printable(name):{width}}  {kind:8}  {missing:>7}  {rest}" for name, kind, missing, rest in table]
