"""Asks the federation, and each site alone if wanted, about labelled points."""

import functools
import itertools
import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from coordinator.client import pacing
from coordinator.engine import Engine
from coordinator.evaluation import leaving_out
from coordinator.evaluation.answers import Collected
from coordinator.evaluation.findings import Evaluation, Run
from coordinator.evaluation.held_out import HeldOut
from coordinator.evaluation.plan import Plan
from coordinator.options import Options
from coordinator.outcomes.scores import Forecast, Scorer
from fedknn.errors import FedknnError, InputError, RefusedError, UnavailableError
from fedknn.protocol.messages import Label
from fedknn.schema import scales
from fedknn.schema.points import Points
from fedknn.tables.arrays import from_cells
from fedknn.tables.base import Source
from fedknn.tables.opening import from_memory, open_table
from fedknn.tables.options import TableOptions
from fedknn.text import fold, some

_FEW_POINTS = 30
_ANSWERED_BY = {"coordinator": "sites", "analyst": "hubs", "synopsis": "synopsis_sha256"}


def source_of(rows: Any, wanted: Sequence[str]) -> Source:
    """The table that a program passed in: a file's name, mappings or a frame. `wanted` are the columns to read."""
    if isinstance(rows, str | os.PathLike):
        return open_table(os.fspath(rows), TableOptions(), wanted)
    if isinstance(rows, list | tuple) and all(isinstance(row, Mapping) for row in rows):
        folded = set(map(fold, wanted))
        names = dict.fromkeys(name for row in rows for name in row if fold(str(name)) in folded)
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
        leave_out: str | None = None,
    ) -> None:
        """Reads and checks every row, and asks about none. `open_source` takes the columns that will be read."""
        self._engine = engine
        self._unfinished = engine.unfinished()
        self._plan = Plan.of(engine, ks, keywords, each_site)
        self._leaves_out = bool(leave_out)
        options = self._plan.options
        if leave_out:
            leaving_out.check(engine, leave_out, group, each_site=each_site)
        self._held_out = HeldOut.read(open_source, engine.schema, options, leave_out or group)
        if leave_out:
            self._held_out = self._held_out.by_site(engine.member_names)

        times = options.kind(engine.schema).times_to_score(self._held_out.truth)
        if not options.at and self._plan.received != "answers":  # a hub has its own grid
            options = replace(options, at=times)
        self._options = options
        self._kind = options.kind(engine.schema)
        self._warnings_of_plan: list[str] = []
        if self._plan.ks_are_ours:
            self._choose_ks()

    @property
    def notices(self) -> list[str]:
        return self._held_out.notices

    @property
    def largest(self) -> Options:
        """The options of the queries with the largest k."""
        return replace(self._options, k=self._plan.ks[-1])

    @property
    def mean_k(self) -> int:
        return self._plan.mean_k

    @property
    def queries(self) -> int:
        runs = 1 + len(self._plan.alone)
        return len(self._held_out.points) * len(self._plan.asked_ks) * runs

    @property
    def queries_at_a_site(self) -> int:
        """The most that any site is still to be asked."""
        return self._still_to_ask(self._plan)

    def run(self, advance: Callable[[int], None] = lambda count: None) -> Evaluation:
        """`advance` is told the number of queries just finished."""
        self._check_access()
        unfinished = self._unfinished
        try:
            evaluation = self._score(advance)
        except (RefusedError, UnavailableError) as error:
            if unfinished.kept:
                error.followed_by(
                    f"{unfinished.kept:,} answers are kept in {unfinished.folder}; run it again to go on."
                )
            raise
        unfinished.discard()
        if unfinished.reused:
            evaluation.warnings.append(f"{unfinished.reused:,} of the answers were kept from a run that stopped early.")
        return evaluation

    def _choose_ks(self) -> None:
        """Go as far up the ladder of ks as the members' rules and today's allowances let a run finish."""
        statuses = self._engine.status()
        ladder = self._plan.ladder(self._kind, self._held_out.truth)
        plans = [plan.allowed_by(statuses) for plan in ladder]

        def was_begun(plan: Plan) -> bool:
            return any(self._unfinished.count(*request) for request in self._requests(plan.ks[-1], None))

        def fits(plan: Plan) -> bool:
            return not pacing.shortfall(statuses, self._still_to_ask(plan), replace(self._options, k=plan.mean_k))

        # A run that stopped goes on at its own ks, whatever is left of the allowances now.
        possible = list(filter(was_begun, plans)) or list(filter(fits, plans)) or plans[:1]
        self._plan = possible[-1]
        largest = self._plan.ks[-1]
        if len(ladder) > 1 and largest < ladder[-1].ks[-1]:
            limit = "today's allowance" if largest < plans[-1].ks[-1] else "your `max_k`"
            self._warnings_of_plan.append(
                f"An outcome this rare may do better with a k of up to {ladder[-1].ks[-1]}, but {limit} "
                f"reaches only {largest}."
            )

    def _still_to_ask(self, plan: Plan) -> int:
        """The most queries that any one member has yet to answer."""
        by_member = Counter[str]()
        for site, k in itertools.product([None, *plan.alone], plan.asked_ks):
            for points, options in self._requests(k, site):
                unanswered = len(points) - self._unfinished.count(points, options)
                by_member.update(dict.fromkeys(options.sites or plan.members, unanswered))
        return max(by_member.values())

    def _score(self, advance: Callable[[int], None]) -> Evaluation:
        together = self._ask(None, advance)
        answered = together.answered
        truth = list(itertools.compress(self._held_out.truth, answered))
        if not truth:
            self._unfinished.discard()
            raise InputError("No point has rows in reach, so there is nothing to score.")
        every_forecast = [forecast for k in together.estimates for forecast in _forecasts(together, k, answered)]
        scorer = self._kind.scorer(truth, every_forecast)
        federation = _run(scorer, together, answered)
        matches = together.matches(self._held_out.truth)
        warnings = self._doubts(truth, matches) + self._warnings_of_plan
        warnings += scorer.doubts(federation.scores[-1].estimates)
        warnings += _repeated(together, "")

        sites = {}
        disclosed_alone = {}
        for site in self._plan.alone:
            try:
                answers = self._ask(site, advance)
            except FedknnError as error:
                if self._options.min_sites is None:
                    raise
                warnings.append(f"Site {site} is not compared. {error}")
                continue
            disclosed_alone[site] = answers.disclosed
            if answers.answered == answered:
                sites[site] = _run(scorer, answers, answered)
                warnings += _repeated(answers, f" at {site} alone")
            else:
                warnings.append(f"Site {site} alone has no row in reach of some points, so it is not compared.")

        return Evaluation(
            label=self._held_out.outcome.name,
            weights=self._options.weights,
            received=self._plan.received,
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
            groups=self._by_group(together, scorer),
            left_out=self._leaves_out,
            advice=self._engine.caveat(self._options),
        )

    def _check_access(self) -> None:
        """Refuse before anything is spent, if neighbours are wanted from a site that gives only private votes."""
        if self._plan.received != "neighbors" or self._options.min_sites:
            return
        asked = [site for site in self._engine.status() if site.name in self._plan.members]
        private = [site.name for site in asked if site.access == "private"]
        if private:
            raise RefusedError(
                f"You get only private votes from {', '.join(private)}. Retry with --private.", code="access"
            )

    def _ask(self, site: str | None, advance: Callable[[int], None]) -> Collected:
        """Ask about every point at every k: of this site alone, or with None of all."""
        if self._plan.received != "neighbors":
            labelling_sites = []
        elif site:
            labelling_sites = [site]
        else:
            labelling_sites = self._plan.members
        answers = Collected(labelling_sites, self._kind, self._held_out.spelling)
        waiting = list(self._plan.asked_ks)
        while waiting:
            # The smallest first and then the largest, so that a limit on k is met before most of the cost.
            k = waiting.pop(-1 if answers.estimates else 0)
            try:
                for points, options in self._requests(k, site):
                    ask = functools.partial(self._engine.results, options=options)
                    for results in self._unfinished.results(ask, points, options):
                        for result in results:
                            answers.add(result, options, self._plan.ks)
                        advance(len(results))
            except RefusedError as refusal:
                # An older hub tells its least k only by refusing. If the ks are ours, we raise them and start again.
                least = refusal.facts.get("minimum", 0) if refusal.code == "min_k" else 0
                if least <= k or not self._plan.ks_are_ours or answers.estimates:
                    raise
                waiting = sorted({max(planned, least) for planned in (k, *waiting)})
        return answers

    def _requests(self, k: int, site: str | None) -> list[tuple[Points, Options]]:
        """All the points in order, with the options for asking at this k: of this site alone, or with None of all."""
        points = self._held_out.points
        options = replace(self._options, k=k)
        if site:
            return [(points, replace(options, sites=(site,), min_sites=None))]
        if not self._leaves_out:
            return [(points, options)]
        requests = []
        start = 0
        for left_out, count in Counter(self._held_out.groups).items():  # each site's points lie together
            others = leaving_out.others(left_out, self._plan.members)
            min_sites = options.min_sites and min(options.min_sites, len(others))
            requests.append((points[start : start + count], replace(options, sites=others, min_sites=min_sites)))
            start += count
        return requests

    def _by_group(self, answers: Collected, scorer: Scorer) -> dict[str, Run]:
        """Score each group's points apart. `scorer` is that of all the points that were answered."""
        groups = self._held_out.groups
        answered = answers.answered
        runs = {}
        for name in sorted(set(itertools.compress(groups, answered))):
            chosen = [group == name and has_answer for group, has_answer in zip(groups, answered, strict=True)]
            runs[name] = _run(scorer.among(list(itertools.compress(chosen, answered))), answers, chosen)
        return runs

    def _evaluated(self) -> dict[str, Any]:
        """What was asked, of whom and when."""
        schema = self._engine.schema
        features = self._options.used(schema)
        chosen_scales = scales.chosen(self._options.scales, schema)
        evaluated = {
            "file": self._held_out.origin,
            "date": str(datetime.now(UTC).date()),
            "outcome": self._held_out.outcome.name,
            "features": [feature.name for feature in features],
            "filters": list(map(str, self._options.filters)),
            "scales": {feature.name: chosen_scales.get(feature.name, feature.scale) for feature in features},
            _ANSWERED_BY[self._engine.role]: self._plan.members,
        }
        if self._options.adjust:
            evaluated["model_sha256"] = self._options.adjust.digest
        return evaluated

    def _doubts(self, truth: list[Label], matches: int | None) -> list[str]:
        """Warnings about what was scored, which may make the figures too good or too rough."""
        doubts = []
        if self._options.adjust and self._leaves_out:
            doubts.append(
                "One model adjusts the answers for every site. If it was fitted on all sites, the left-out site shaped "
                "the model, and the figures are too good. For a strict test of a site, give `fit` and `evaluate` the "
                "other sites with --sites, and score that site's points."
            )
        if self._options.adjust and self._plan.alone:
            doubts.append(
                "Each site alone is adjusted by the same model. If other sites' rows shaped it, the gain from "
                "federating is larger than it looks here."
            )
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
        group_sizes = Counter(self._held_out.groups)
        small = sorted(name for name, size in group_sizes.items() if size < _FEW_POINTS)
        if small:
            doubts.append(
                f"These groups have fewer than {_FEW_POINTS} points, so their figures are rough: {some(small)}."
            )
        if self._held_out.unlabelled:
            doubts.append(f"Rows without a label were left out: {self._held_out.unlabelled:,}.")
        if self._held_out.blank:
            doubts.append(f"Rows without any feature's value were left out: {self._held_out.blank:,}.")
        unanswered = len(self._held_out.truth) - len(truth)
        if unanswered:
            doubts.append(f"Points with no row in reach were left out: {unanswered:,}.")
        if len(truth) < _FEW_POINTS:
            doubts.append(f"With fewer than {_FEW_POINTS} points the intervals are rough.")
        return doubts


def _forecasts(answers: Collected, k: int, chosen: Sequence[bool]) -> list[Forecast]:
    return [forecast for forecast in itertools.compress(answers.estimates[k], chosen) if forecast]


def _run(scorer: Scorer, answers: Collected, chosen: Sequence[bool]) -> Run:
    """Score the chosen points at every k."""
    return Run([scorer.score(k, _forecasts(answers, k, chosen)) for k in sorted(answers.estimates)])


def _repeated(answers: Collected, where: str) -> list[str]:
    """The three warnings that the answers gave most often, with their counts."""
    return [f"For {count:,} of the queries{where}: {text}" for text, count in answers.warnings.most_common(3)]
