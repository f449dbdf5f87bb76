"""scikit-learn estimators that ask the sites, whose rows are the training set."""

import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from coordinator.asker import Asker, engine_of
from coordinator.client.totals import WITHHELD
from coordinator.federation import Federation
from coordinator.fitted.model import FittedModel
from coordinator.options import OPTIONS, Options
from coordinator.results import Neighbor, Results
from coordinator.rows import share_columns
from coordinator.sklearn.classes import Classes
from coordinator.synopsis.answering import Synopsis
from fedknn.errors import InputError, import_extra
from fedknn.schema import Column, choices, values

import_extra("sklearn", "sklearn", "coordinator.sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.metrics import accuracy_score  # noqa: E402
from sklearn.utils.validation import check_is_fitted  # noqa: E402

__all__ = ["FederatedKNeighborsClassifier", "FederatedKNeighborsRegressor"]

# An estimator pickled by an earlier release names this module first, and then those that have since moved.
sys.modules.setdefault("fedknn.values", values)
sys.modules.setdefault("coordinator.classes", sys.modules[Classes.__module__])


class _FederatedKNeighbors(BaseEstimator):  # type: ignore[misc]
    """Each call makes its own connections, so a clone or a pickle holds no socket and no key."""

    _label_kind: ClassVar[str]
    # For an estimator that was pickled before it had these.
    outcome: str | None = None
    features: Sequence[str] | None = None
    scales: choices.Given | None = None
    synopsis: Synopsis | str | os.PathLike[str] | None = None
    sites: Sequence[str] | None = None
    adjust: object = None
    totals: bool = False

    def __init__(
        self,
        config: str | os.PathLike[str] = "federation.toml",
        n_neighbors: int = 5,
        *,
        weights: str = "uniform",
        min_sites: int | None = None,
        timeout: float = Options.timeout,
        outcome: str | None = None,
        features: Sequence[str] | None = None,
        scales: choices.Given | None = None,
        synopsis: Synopsis | str | os.PathLike[str] | None = None,
        sites: Sequence[str] | None = None,
        adjust: FittedModel | Synopsis | str | os.PathLike[str] | bool | None = None,
        totals: bool = False,
    ) -> None:
        self.config = config
        self.n_neighbors = n_neighbors
        self.weights = weights
        self.min_sites = min_sites
        self.timeout = timeout
        self.outcome = outcome
        self.features = features
        self.scales = scales
        self.synopsis = synopsis
        self.sites = sites
        self.adjust = adjust
        self.totals = totals

    def fit(self, X: Any = None, y: Any = None) -> Self:
        """Check that the federation can answer and that X fits its schema. Neither X nor y is sent or kept."""
        with self._open() as federation:
            engine = engine_of(federation)
            schema = engine.schema
            options = engine.options(self.n_neighbors, self._keywords())
            outcome = schema.outcome(options.outcome)
            if outcome.kind != self._label_kind:
                other = {"number": "FederatedKNeighborsRegressor", "category": "FederatedKNeighborsClassifier"}
                raise InputError(
                    f"The label {outcome.name!r} is a {outcome.kind}. Use {other.get(outcome.kind, 'Federation')}."
                )
            if X is not None:
                engine.points(_rows(X, None), options)
            engine.check_ready(options)
        self._fit_labels(outcome.column, y)
        names = _names(X)
        if names:
            self.n_features_in_ = len(names)
        elif hasattr(X, "shape"):
            self.n_features_in_ = X.shape[1]
        else:
            self.n_features_in_ = schema.dimensions
        if names:
            self.feature_names_in_ = np.array(names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def kneighbors(
        self, X: Any, n_neighbors: int | None = None, return_distance: bool = True
    ) -> tuple[NDArray[np.float64], NDArray[np.str_]] | NDArray[np.str_]:
        """Distances and IDs, each of shape (points, n_neighbors), nearest first. An ID stands in for a row number."""
        k = self.n_neighbors if n_neighbors is None else n_neighbors
        results, _ = self._ask(X, k, need_neighbors=True)
        neighbors: list[Neighbor] = []
        for row, result in enumerate(results, 1):
            if result.neighbors is None:
                raise InputError("Totals show no neighbours. kneighbors needs sites that admit you for neighbors.")
            nearest = result.neighbors
            if len(nearest) < k:
                raise InputError(f"Query row {row} has only {len(nearest)} rows in reach. Lower n_neighbors.")
            neighbors += nearest
        ids = np.array([neighbor.id for neighbor in neighbors], dtype=str).reshape(-1, k)
        if not return_distance:
            return ids
        return np.array([neighbor.distance for neighbor in neighbors]).reshape(-1, k), ids

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = False
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.sparse = True
        return tags

    def _fit_labels(self, label: Column, y: Any) -> None:
        pass

    def _open(self) -> Asker:
        if self.synopsis is None:
            return Federation.open(self.config)
        return self.synopsis if isinstance(self.synopsis, Synopsis) else Synopsis.open(self.synopsis)

    def _keywords(self) -> dict[str, Any]:
        return {name: value for name, value in self.get_params().items() if name in OPTIONS}

    def _ask(self, X: Any, k: int, *, need_neighbors: bool = False) -> "tuple[Results, dict[str, list[Any]]]":
        """The results, and their columns."""
        check_is_fitted(self)
        with self._open() as federation:
            engine = engine_of(federation)
            if need_neighbors and engine.role != "coordinator":
                raise InputError("A hub or a synopsis shows no neighbours. kneighbors needs a coordinator's config.")
            rows = _rows(X, getattr(self, "feature_names_in_", None))
            points = engine.points(rows, engine.options(k, self._keywords()))  # every row needs a value
            results = federation.query_many(points, k, **self._keywords())
        columns = results.to_arrow().to_pydict()
        if None in columns["prediction"]:
            row = columns["prediction"].index(None) + 1
            if WITHHELD in results[row - 1].warnings:
                raise InputError(f"Query row {row} has no answer. {WITHHELD}")
            raise InputError(f"Query row {row} shares no feature with any site's rows. Leave it out.")
        # A result is slow to make, so only one row is looked at for each distinct set of warnings.
        row_by_text = {text: row for row, text in enumerate(columns["warnings"]) if text}
        messages = [message for row in row_by_text.values() for message in results[row].warnings]
        for message in dict.fromkeys(messages):
            warnings.warn(message, stacklevel=3)
        return results, columns


class FederatedKNeighborsClassifier(ClassifierMixin, _FederatedKNeighbors):  # type: ignore[misc]
    """Like `KNeighborsClassifier` fitted on all the sites' rows. Classes come back spelled and typed as in y."""

    _label_kind = "category"

    @property
    def classes_(self) -> NDArray[Any]:
        check_is_fitted(self)
        return self._classes.known

    def predict(self, X: Any) -> NDArray[Any]:
        """Shape (points,). A tied vote goes to the class whose voters are nearer."""
        _, table = self._ask(X, self.n_neighbors)
        return self._classes.as_given(table["prediction"])

    def predict_proba(self, X: Any) -> NDArray[np.float64]:
        """Each class's estimated chance, of shape (points, classes), in the order of `classes_`."""
        fix = "Give fit a y with every class, or declare the label's `values` in the schema."
        if not len(self.classes_):
            raise InputError(f"The classes are not known. {fix}")
        columns = self._classes.positions
        results, table = self._ask(X, self.n_neighbors)
        voted = [column.removeprefix("votes_") for column in table if column.startswith("votes_")]
        shares = np.zeros((len(results), len(columns)))
        for column, (name, figure) in share_columns(self._classes.declared or voted).items():
            if figure != "share":
                continue
            key = self._classes.key(name)
            if key not in columns:
                raise InputError(f"The sites hold the class {name!r}, which y did not have. {fix}")
            shares[:, columns[key]] += table[column]
        return shares

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Accuracy. y may spell a class in any way that the schema allows."""
        check_is_fitted(self)
        truth = self._classes.keys(y)
        _, table = self._ask(X, self.n_neighbors)
        predicted = list(map(self._classes.key, table["prediction"]))
        return float(accuracy_score(truth, predicted, sample_weight=sample_weight))

    def _fit_labels(self, label: Column, y: Any) -> None:
        self._classes = Classes(label, y)


class FederatedKNeighborsRegressor(RegressorMixin, _FederatedKNeighbors):  # type: ignore[misc]
    """Like `KNeighborsRegressor` fitted on all the sites' rows."""

    _label_kind = "number"

    def predict(self, X: Any) -> NDArray[np.float64]:
        """The neighbours' mean label, of shape (points,)."""
        _, table = self._ask(X, self.n_neighbors)
        return np.array(table["prediction"], dtype=np.float64)


def _names(X: Any) -> list[str] | None:
    """The names of the columns, or None if they have only numbers or no names at all."""
    if isinstance(X, np.ndarray):
        return list(X.dtype.names or ()) or None
    names = list(X.column_names if hasattr(X, "column_names") else getattr(X, "columns", ()))
    return names if any(isinstance(name, str) for name in names) else None


def _rows(X: Any, fitted_names: Iterable[str] | None) -> Any:
    """Unnamed columns follow the table that `fit` saw, as in scikit-learn, or else the schema."""
    if _names(X):
        return X
    if hasattr(X, "toarray"):
        X = X.toarray()
    elif hasattr(X, "to_numpy"):
        X = X.to_numpy()
    if isinstance(X, np.ndarray) and X.ndim != 2:
        raise InputError(f"X must have one row a point, but its shape is {X.shape}. For one point, pass [point].")
    if not isinstance(X, np.ndarray | list | tuple):
        raise InputError(f"X must be a table, a 2-D array or a list of rows, not a {type(X).__name__}.")
    if fitted_names is None:
        return X
    names = list(fitted_names)
    return [
        dict(zip(names, row, strict=True))
        if isinstance(row, np.ndarray | list | tuple) and len(row) == len(names)
        else row
        for row in X
    ]
