"""Pooled brute force in plain Python, sharing no code with the product.

A schema is parsed TOML. A row or a query is a dict by feature name, in which None is missing.
Categories are compared as given, so spell them one way. Codes come as a list.
"""

import math


def distance(schema: dict, row: dict, query: dict) -> float | None:
    """None if the row is no neighbour of the query."""
    metric = schema.get("metric", "euclidean")
    parts = list(_parts(schema, row, query))
    if metric == "cosine":
        return _cosine(parts)
    gaps, shared = [], False
    for kind, scale, x, q in parts:
        if q is None:
            continue
        if x is None:
            gaps.append(schema.get("missing_cost", 1.0))
            continue
        shared = True
        gaps.append(_gap(kind, x, q) / scale)
    if not shared:
        return None
    if metric == "euclidean":
        return math.sqrt(math.fsum(gap * gap for gap in gaps))
    if metric == "manhattan":
        return math.fsum(gaps)
    if metric == "hamming":
        return float(sum(gap != 0 for gap in gaps))
    largest = float(max(gaps))
    if metric == "chebyshev" or largest == 0:
        return largest
    return largest * math.fsum((gap / largest) ** schema["p"] for gap in gaps) ** (1 / schema["p"])


def neighbors(schema: dict, rows: list[dict], query: dict, k: int) -> list[tuple[float, dict]]:
    """At most k (distance, row) pairs, nearest first. Tied rows keep their order."""
    found = [(d, row) for row in rows if (d := distance(schema, row, query)) is not None]
    return sorted(found, key=lambda pair: pair[0])[:k]


def assert_neighbors(found, expected, k, label):
    """`found` holds a result's neighbours. `expected` comes from `neighbors`, and must reach past any tie at k.

    Rows whose distances differ only by rounding may come in either order. A row's `site` is checked if it has one.
    """
    assert len(found) == min(k, len(expected))
    unused = list(expected)
    for neighbor, (due, _) in zip(found, expected, strict=False):
        assert math.isclose(neighbor.distance, due, rel_tol=1e-12, abs_tol=1e-14), (neighbor, due)
        fitting = (
            position
            for position, (d, row) in enumerate(unused)
            if math.isclose(neighbor.distance, d, rel_tol=1e-12, abs_tol=1e-14)
            and (row[label], row.get("site", neighbor.site)) == (neighbor.label, neighbor.site)
        )
        position = next(fitting, None)
        assert position is not None, f"no pooled row matches {neighbor}"
        del unused[position]


def _gap(kind, x, q):
    if kind == "codes":
        return len(x ^ q) / len(x | q) if x or q else 0.0
    return x != q if kind == "category" else abs(x - q)


def _members(feature, codes):
    if codes is None:
        return None
    plain = {code.upper().replace(".", "") for code in codes}
    return plain | {code[:length] for code in plain for length in feature.get("prefixes", [])}


def _parts(schema, row, query):
    """(kind, scale, row's value, query's value) for each number, category, set of codes and component of a vector."""
    for name, feature in schema["features"].items():
        xs, qs = [row[name]], [query[name]]
        if feature["kind"] == "vector":
            xs, qs = ([None] * feature["size"] if v is None else v for v in (row[name], query[name]))
        if feature["kind"] == "codes":
            xs, qs = [_members(feature, row[name])], [_members(feature, query[name])]
        for x, q in zip(xs, qs, strict=True):
            yield feature["kind"], feature.get("scale", 1.0), x, q


def _cosine(parts):
    if any(x is None or q is None for _, _, x, q in parts):
        return None
    xs = [x / scale for _, scale, x, _ in parts]
    qs = [q / scale for _, scale, _, q in parts]
    x_length, q_length = math.hypot(*xs), math.hypot(*qs)
    if x_length == 0 or q_length == 0:
        return None
    return max(0.0, 1 - math.fsum(x / x_length * (q / q_length) for x, q in zip(xs, qs, strict=True)))
