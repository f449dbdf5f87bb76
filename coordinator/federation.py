"""The Python API."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from coordinator.asker import Asker
from coordinator.client.pacing import answering
from coordinator.cohorts import answers
from coordinator.cohorts.answers import Count
from coordinator.cohorts.job import CohortJob, cohort_of
from coordinator.config import FederationConfig
from coordinator.fitted import job as fitting
from coordinator.fitted import tuning as fitted_tuning
from coordinator.fitted.model import FittedModel, check_replaceable
from coordinator.model.file import ModelFile
from coordinator.options import Options
from coordinator.remote import STATUS_SECONDS, RemoteEngine
from coordinator.results import Status
from coordinator.statistics import lacking, tuning
from coordinator.statistics.description import Description
from coordinator.statistics.job import StatisticsJob
from coordinator.synopsis import making
from coordinator.synopsis.answering import Synopsis
from coordinator.synopsis.purchase import Purchase
from fedknn.protocol.permissions import Permissions, common
from fedknn.statistics import wire
from fedknn.statistics.messages import Wanted


class Federation(Asker):
    """A federation's sites or, for an analyst, its hubs. Safe to share between threads. Make one with `open`."""

    _engine: RemoteEngine

    def __init__(self, config: FederationConfig) -> None:
        self._engine = RemoteEngine(config)

    @classmethod
    def open(cls, config: str | os.PathLike[str] = "federation.toml") -> Self:
        """Read the configuration. Connections are made on first use, and again whenever they are lost."""
        federation = cls(FederationConfig.load(Path(config)))
        federation._engine.folder = Path(config).absolute().parent
        return federation

    def synopsis(
        self,
        *,
        share: float,
        outcome: str | None = None,
        features: str | Sequence[str] | None = None,
        at: float | Sequence[float] | None = None,
        by: str | None = None,
        sites: str | Sequence[str] | None = None,
        min_sites: int | None = None,
        new_rows: bool = False,
        timeout: float = making.TIMEOUT,
        out: str | os.PathLike[str] | None = None,
    ) -> Synopsis:
        """Spend `share` of every record's privacy budget, for good, on a synopsis that answers any number of points.

        With `out`, the file is checked before anything is spent, and then written. Otherwise call the result's `save`.
        If it is interrupted, the same call finishes it at no further cost.
        """
        keywords = {"outcome": outcome, "features": features, "at": at, "by": by, "adjust": False}
        options = self._engine.options(1, keywords | {"sites": sites, "min_sites": min_sites, "timeout": timeout})
        purchase = Purchase(self._engine, options, share, new_rows, None if out is None else Path(out))

        def warn() -> None:
            for caution in purchase.cautions:
                warnings.warn(caution, stacklevel=5)

        return purchase.make(before_spending=warn)

    def fit(
        self,
        *,
        outcome: str | None = None,
        features: str | Sequence[str] | None = None,
        at: float | Sequence[float] | None = None,
        sites: str | Sequence[str] | None = None,
        min_sites: int | None = None,
        timeout: float = fitting.TIMEOUT,
        out: str | os.PathLike[str] | None = None,
    ) -> FittedModel:
        """Fit a model to the sites' exact sums, to give to a query as `adjust`. It is not for publishing.

        With `out`, it is saved there too.
        """
        keywords = {"outcome": outcome, "features": features, "at": at, "adjust": False}
        options = self._engine.options(1, keywords | {"sites": sites, "min_sites": min_sites, "timeout": timeout})
        if out is not None:
            check_replaceable(Path(out))
        content, notes = self._fitted(options)
        model = FittedModel(content, notes + fitting.unscored_notes(self.schema, options))
        if out is not None:
            model.save(out)
        return model

    def count(
        self, where: str | Sequence[str] = (), *, min_sites: int | None = None, timeout: float = Options.timeout
    ) -> Count:
        """How many patients are left after each condition, and each outcome's events among them."""
        options = self._engine.options(1, {"where": where, "min_sites": min_sites, "timeout": timeout, "adjust": False})
        job = CohortJob(cohort_of(self.schema, options, ()), options, stepwise=True)
        parts, notes = self._engine.run(job, options)
        return answers.count_of(parts, job.cohort, notes, self.schema)

    def describe(
        self,
        *,
        where: str | Sequence[str] = (),
        by: str | None = None,
        features: str | Sequence[str] | None = None,
        table_one: bool = False,
        min_sites: int | None = None,
        timeout: float = Options.timeout,
    ) -> Description:
        """Counts, means and standard deviations, pooled and by site, with warnings about sites that stand apart.

        With `where`, `by`, `features` or `table_one`, or for a client with totals, it gives a paper's Table 1 instead:
        pooled figures with medians and quartiles, for each group too.
        """
        keywords = {"where": where, "features": features, "min_sites": min_sites, "timeout": timeout, "adjust": False}
        options = self._engine.options(1, keywords)
        if table_one or by or options.filters or features is not None or self._has_only_totals(options):
            job = CohortJob(cohort_of(self.schema, options, options.used(self.schema), by), options, stepwise=False)
            parts, notes = self._engine.run(job, options)
            return answers.description_of(parts, job.cohort, notes, self.schema)
        request = Wanted(tuple(outcome.name for outcome in self.schema.outcomes))
        return Description.of(*self._engine.run(StatisticsJob(request, options), options), self.schema)

    def tune(
        self,
        *,
        outcome: str | None = None,
        features: str | Sequence[str] | None = None,
        sites: str | Sequence[str] | None = None,
        min_sites: int | None = None,
        timeout: float = Options.timeout,
    ) -> tuning.Tuning:
        """Learn scales for an outcome from the sites' sums. Pass the result's `scales` to a query."""
        keywords = {"outcome": outcome, "features": features, "adjust": False}
        options = self._engine.options(1, keywords | {"sites": sites, "min_sites": min_sites, "timeout": timeout})
        allowed = self._allowed(options)
        can_fit = allowed.adjust and fitting.is_possible(self.schema, options)
        used = options.used(self.schema)
        if (allowed.statistics and not allowed.totals_only) or not can_fit:
            # Statistics disclose less, and come with a check on what sums cannot see. So they serve if they are whole.
            wire.check_width(self.schema)
            wanted = self.schema.outcome(options.outcome)
            crossed, _ = self._engine.run(StatisticsJob(Wanted((wanted.name,), products=True), options), options)
            is_whole = crossed.products and set(crossed.warnings) <= set(self.schema.unsummed_notices)
            if is_whole or not can_fit:
                described, _ = self._engine.run(StatisticsJob(Wanted(()), options), options)
                return tuning.tune(described, crossed, self.schema, wanted, used)
        content, notes = self._fitted(options)
        return fitted_tuning.tune(content, self.schema, used, notes)

    def status(self, timeout: float = STATUS_SECONDS) -> list[Status]:
        """How each site, or each hub, stands. It costs no allowance."""
        return self._engine.status_for_operator(timeout)

    def close(self) -> None:
        """Drop the connections. A later query would make new ones."""
        self._engine.close()

    def __repr__(self) -> str:
        return f"Federation({self._engine.members.kind}s={self._engine.member_names})"

    def _allowed(self, options: Options) -> Permissions:
        """What all the members that are up say that we may ask. One that is too old to say allows nothing new."""
        statuses = answering(self._engine.status(), options.sites)
        said = [status.permissions or Permissions() for status in statuses if status.access]
        return common(said or [Permissions()])

    def _has_only_totals(self, options: Options) -> bool:
        statuses = self.status(min(options.timeout / 5, STATUS_SECONDS))
        return any(status.permissions.totals_only for status in statuses if status.permissions)

    def _fitted(self, options: Options) -> tuple[ModelFile, list[str]]:
        """The model, and what its maker should be told."""
        job = fitting.FitJob(fitting.scope_of(self.schema, options), options)
        content, notes = self._engine.run(job, options)
        lacked = lacking.in_statuses(self._engine.status(), content.features, options.sites)
        return content, [*notes, *lacked.values()]
