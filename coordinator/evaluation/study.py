"""Asks the federation, and each site alone if wanted, about labelled points."""

import functools
import itertools
import math
import os
import statistics
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from coordinator.engine import Engine
from coordinator.evaluation.answers import Collected
from coordinator.evaluation.findings import Evaluation, Run
from coordinator.evaluation.held_out import HeldOut
from coordinator.evaluation.plan import Plan
from coordinator.options import Options
from fedknn.errors import FedknnError, InputError, RefusedError, UnavailableError
from fedknn.protocol.messages import Label
from fedknn.schema import scales
from fedknn.tables.arrays import from_cells
from fedknn.tables.base import Source
from fedknn.tables.opening import from_memory, open_table
from fedknn.tables.options import TableOptions
from fedknn.text import fold, some

_FEW_POINTS = 30
_ANSWERED_BY = {"coordinator": "sites", "analyst": "hubs", "synopsis": "synopsis_sha256"}


def source_of(rows: Any, wanted: Sequence[str]) -> Source:
    if isinstance(rows, str | os.PathLike):
        return open_table(os.fspath(rows), TableOptions(), wanted)
    if isinstance(rows, list | tuple) and all(isinstance(row, Mapping) for row in rows):
        names = dict.fromkeys(name for row in rows for name in row if fold(str(name)) in map(fold, wanted))
        rows = {str(name): from_cells([row.get(name) for row in rows]) for name in names}
    return from_memory(rows)


class Study:
    def __init__(
        self,
        engine: Engine,
        open_source: Callable[[list[str]], Source],
        ks: int | Iterable[int] | None,
        keywords: Mapping[str, Any],
        each_site: bool,
        group: str | None = None,
    ) -> None:
        """Reads and checks every row, and asks about none. `open_source` takes the columns that will be read."""
        self._engine = engine
        self._unfinished = engine.unfinished()
        self._plan = Plan.of(engine, ks, keywords, each_site)
        options = self._plan.options
        self._held_out = HeldOut.read(open_source, engine.schema, options, group)
        times = options.kind(engine.schema).times_to_score(self._held_out.truth)
        if not options.at and self._plan.given != "answers":  # a hub has its own grid
            options = replace(options, at=times)
        self._options = options
        self._kind = options.kind(engine.schema)

    @property
    def notices(self) -> list[str]:
        return self._held_out.notices

    @property
    def largest(self) -> Options:
        """The options of the queries with the largest k."""
        return replace(self._options, k=self._plan.ks[-1])

    @property
    def mean_k(self) -> int:
        return math.ceil(statistics.mean(self._plan.asked_ks))

    @property
    def queries(self) -> int:
        return len(self._held_out.points) * len(self._plan.asked_ks) * (1 + len(self._plan.alone))

    @property
    def queries_at_a_site(self) -> int:
        """The most that any site is still to be asked."""
        points = self._held_out.points

        def to_ask(site: str | None) -> int:
            kept = (self._unfinished.count(points, self._at(k, site)) for k in self._plan.asked_ks)
            return sum(len(points) - count for count in kept)

        return to_ask(None) + max(map(to_ask, self._plan.alone), default=0)

    def run(self, advance: Callable[[int], None] = lambda count: None) -> Evaluation:
        """`advance` is told the number of queries just finished."""
        self._check_access()
        unfinished = self._unfinished
        try:
            found = self._score(advance)
        except (RefusedError, UnavailableError) as error:
            if unfinished.kept:
                error.followed_by(
                    f"{unfinished.kept:,} answers are kept in {unfinished.folder}; run it again to go on."
                )
            raise
        unfinished.discard()
        if unfinished.reused:
            found.warnings.append(f"{unfinished.reused:,} of the answers were kept from a run that stopped early.")
        return found

    def _score(self, advance: Callable[[int], None]) -> Evaluation:
        together = self._ask(None, advance)
        scored = together.answered
        truth = list(itertools.compress(self._held_out.truth, scored))
        if not truth:
            self._unfinished.discard()
            raise InputError("No point has rows in reach, so there is nothing to score.")
        scorer = self._kind.scorer(truth, [each for at_k in together.estimates.values() for each in at_k if each])

        def score(answers: Collected) -> Run:
            kept = {k: filter(None, itertools.compress(each, scored)) for k, each in answers.estimates.items()}
            return Run([scorer.score(k, list(kept[k])) for k in sorted(kept)])

        federation, matches = score(together), together.matches(self._held_out.truth)
        warnings = (
            self._doubts(truth, matches) + scorer.doubts(federation.scores[-1].estimates) + _repeated(together, "")
        )
        sites, disclosed_alone = {}, {}
        for site in self._plan.alone:
            try:
                answers = self._ask(site, advance)
            except FedknnError as error:
                if self._options.min_sites is None:
                    raise
                warnings.append(f"Site {site} is not compared. {error}")
                continue
            disclosed_alone[site] = answers.disclosed
            if answers.answered == scored:
                sites[site] = score(answers)
                warnings += _repeated(answers, f" at {site} alone")
            else:
                warnings.append(f"Site {site} alone has no row in reach of some points, so it is not compared.")
        return Evaluation(
            label=self._held_out.outcome.name,
            weights=self._options.weights,
            given=self._plan.given,
            truth=truth,
            baseline=scorer.score(0, [scorer.baseline()] * len(truth)),
            federation=federation,
            sites=sites,
            matches=matches,
            disclosed=together.disclosed,
            disclosed_alone=disclosed_alone,
            warnings=warnings,
            scorer=scorer,
            evaluated=self._evaluated(),
            group=self._held_out.group,
            groups=self._by_group(together, scorer.positive),
        )

    def _check_access(self) -> None:
        if self._plan.given != "neighbors" or self._options.min_sites:
            return
        if private := [
            each.name for each in self._engine.status() if each.access == "private" and each.name in self._plan.members
        ]:
            raise RefusedError(
                f"You get only private votes from {', '.join(private)}. Retry with --private.", code="access"
            )

    def _ask(self, site: str | None, advance: Callable[[int], None]) -> Collected:
        named = [] if self._plan.given != "neighbors" else [site] if site else self._plan.members
        answers = Collected(named, self._kind, self._held_out.spelling)
        waiting = list(self._plan.asked_ks)
        while waiting:
            # The smallest first and then the largest, so that a limit on k is met before most of the cost.
            k = waiting.pop(-1 if answers.estimates else 0)
            options = self._at(k, site)
            ask = functools.partial(self._engine.results, options=options)
            try:
                for results in self._unfinished.results(ask, self._held_out.points, options):
                    for result in results:
                        answers.add(result, options, self._plan.ks)
                    advance(len(results))
            except RefusedError as refusal:
                least = refusal.facts.get("minimum", 0) if refusal.code == "min_k" else 0
                if not (self._plan.ks_are_ours and least > k) or answers.estimates:
                    raise
                waiting = sorted({max(each, least) for each in (k, *waiting)})
        return answers

    def _at(self, k: int, site: str | None) -> Options:
        return replace(self._options, k=k, sites=(site,), min_sites=None) if site else replace(self._options, k=k)

    def _by_group(self, answers: Collected, positive: str | None) -> dict[str, Run]:
        runs, answered = {}, answers.answered
        for name in sorted(set(itertools.compress(self._held_out.groups, answered))):
            chosen = [each == name and known for each, known in zip(self._held_out.groups, answered, strict=True)]
            kept = {k: list(filter(None, itertools.compress(each, chosen))) for k, each in answers.estimates.items()}
            scorer = self._kind.scorer(
                list(itertools.compress(self._held_out.truth, chosen)), list(itertools.chain(*kept.values()))
            )
            scorer.positive = positive
            runs[name] = Run([scorer.score(k, kept[k]) for k in sorted(kept)])
        return runs

    def _evaluated(self) -> dict[str, Any]:
        schema, options = self._engine.schema, self._options
        own, used = scales.chosen(options.scales, schema), options.used(schema)
        return {
            "file": self._held_out.origin,
            "date": str(datetime.now(UTC).date()),
            "outcome": self._held_out.outcome.name,
            "features": [each.name for each in used],
            "filters": list(map(str, options.filters)),
            "scales": {each.name: own.get(each.name, each.scale) for each in used},
            _ANSWERED_BY[self._engine.role]: self._plan.members,
        }

    def _doubts(self, truth: list[Label], matches: int | None) -> list[str]:
        doubts = []
        if matches:
            doubts.append(
                f"{matches:,} of the {len(truth):,} points appear to be in the sites' data: a row there has the same "
                "features and label. If they are the same patients, the figures are too good. Use held-out points."
            )
        if matches is None:
            doubts.append(
                "Whether the sites hold these same patients cannot be checked from here. If they do, the figures are "
                "too good, and the best k too small."
            )
        if small := [name for name, count in sorted(Counter(self._held_out.groups).items()) if count < _FEW_POINTS]:
            doubts.append(
                f"These groups have fewer than {_FEW_POINTS} points, so their figures are rough: {some(small)}."
            )
        if self._held_out.unlabelled:
            doubts.append(f"Rows without a label were left out: {self._held_out.unlabelled:,}.")
        if unanswered := len(self._held_out.truth) - len(truth):
            doubts.append(f"Points with no row in reach were left out: {unanswered:,}.")
        if len(truth) < _FEW_POINTS:
            doubts.append(f"With fewer than {_FEW_POINTS} points the intervals are rough.")
        return doubts


def _repeated(answers: Collected, where: str) -> list[str]:
    return [f"For {count:,} of the queries{where}: {text}" for text, count in answers.warnings.most_common(3)]
