"""Asks the federation, and each site alone if wanted, about labelled points."""

import functools
import itertools
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

from coordinator.client.pacing import answering
from coordinator.client.unfinished import Unfinished
from coordinator.evaluation.answers import Collected, Spellings
from coordinator.evaluation.findings import Evaluation, Run
from coordinator.options import Options
from coordinator.results import Result, Status
from fedknn.errors import FedknnError, InputError, RefusedError, UnavailableError
from fedknn.protocol.messages import Label
from fedknn.schema import Schema, scales
from fedknn.schema.points import Points
from fedknn.schema.values import first_spelling, spell
from fedknn.tables.arrays import from_cells
from fedknn.tables.base import Source
from fedknn.tables.cells.queries import read_column, read_points
from fedknn.tables.opening import from_memory, open_table
from fedknn.tables.options import TableOptions
from fedknn.text import fold, some

_FEW_POINTS = 30
_MAX_GROUPS = 100
_ANSWERED_BY = {"coordinator": "sites", "analyst": "hubs", "synopsis": "synopsis_sha256"}
_GIVEN = {"coordinator": "neighbors", "analyst": "answers", "synopsis": "a synopsis"}


@dataclass(frozen=True)
class Subject:
    """What a study needs of the federation or the synopsis that it scores."""

    schema: Schema
    role: str
    members: Sequence[str]
    options: Callable[[int, Mapping[str, Any]], Options]
    status: Callable[[], list[Status]]
    batches: Callable[[Points, Options], Iterator[list[Result]]]
    unfinished: Unfinished
    k: int | None = None
    """The k to score by default, if the outcome's usual ones do not apply."""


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
        asker: Subject,
        open_source: Callable[[list[str]], Source],
        ks: int | Iterable[int] | None,
        keywords: Mapping[str, Any],
        each_site: bool,
        group: str | None = None,
    ) -> None:
        """Reads and checks every row, and sends nothing. `open_source` takes the columns that will be read."""
        if each_site and asker.role != "coordinator":
            raise InputError("Neither a hub nor a synopsis shows one site's answer, so --each-site does not apply.")
        self._asker, schema = asker, asker.schema
        if keywords.get("by"):
            raise InputError("A point has one true outcome, so groups cannot be compared here. Use group.", option="by")
        self._given = "private votes" if keywords.get("private") else _GIVEN[asker.role]
        self._ks_are_ours = ks is None
        usual = asker.options(1, keywords).kind(schema).usual_ks
        usual = {"answers": tuple(k for k in usual if k >= 5), "private votes": (51,)}.get(self._given, usual)
        usual = (asker.k,) if asker.k else usual
        if ks is None and asker.role == "analyst":
            usual = _allowed(usual, asker.status(), private=self._given != "answers")
        wanted: list[Any] = list(usual if ks is None else ks if isinstance(ks, Iterable) else [ks])
        if not wanted:
            raise InputError("Give at least one k.")
        checked = [asker.options(k, keywords) for k in wanted]
        self._options, self._ks = checked[0], sorted({each.k for each in checked})
        self._members = list(self._options.sites or asker.members)
        self._alone = self._members if each_site else []
        self._outcome = schema.outcome(self._options.outcome)
        self._spelling = Spellings(self._outcome)

        used = self._options.used(schema)
        source = open_source([column.name for column in (*used, *self._outcome.columns)] + ([group] if group else []))
        labels = self._read_truth(source)
        self._truth = [label for label in labels if label is not None]
        if not self._truth:
            column = self._outcome.column.name
            raise InputError(f"{source.origin} has no row with a label. Put the true ones in the column {column!r}.")
        labelled = [row for row, label in enumerate(labels) if label is not None]
        self._points = read_points(source, schema, used).take(labelled)
        self._group, self._groups = group, _read_groups(source, group, labelled) if group else []
        self._origin = source.origin
        self._unlabelled = len(labels) - len(self._truth)
        times = self._options.kind(schema).times_to_score(self._truth)
        if not self._options.at and self._given != "answers":  # a hub has its own grid
            self._options = replace(self._options, at=times)
        self._kind, self.largest = self._options.kind(schema), replace(self._options, k=self._ks[-1])
        self.notices = [f"{source.origin}: {notice}." for notice in source.notices.lines()]
        once = len(self._points) * (1 if self._given == "neighbors" else len(self._ks))
        self.queries = once * (1 + len(self._alone))
        self._asked_ks = self._ks[-1:] if self._given == "neighbors" else self._ks
        self.mean_k = -(-sum(self._asked_ks) // len(self._asked_ks))

    @property
    def queries_at_a_site(self) -> int:
        """The most that any site is still to be asked."""

        def to_ask(site: str | None) -> int:
            kept = (self._asker.unfinished.count(self._points, self._at(k, site)) for k in self._asked_ks)
            return sum(len(self._points) - count for count in kept)

        return to_ask(None) + max(map(to_ask, self._alone), default=0)

    def run(self, advance: Callable[[int], None] = lambda count: None) -> Evaluation:
        """`advance` is told the number of queries just finished."""
        self._check_access()
        unfinished = self._asker.unfinished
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
        truth = list(itertools.compress(self._truth, scored))
        if not truth:
            self._asker.unfinished.discard()
            raise InputError("No point has rows in reach, so there is nothing to score.")
        scorer = self._kind.scorer(truth, [each for at_k in together.estimates.values() for each in at_k if each])

        def score(answers: Collected) -> Run:
            kept = {k: filter(None, itertools.compress(each, scored)) for k, each in answers.estimates.items()}
            return Run([scorer.score(k, list(kept[k])) for k in sorted(kept)])

        federation, matches = score(together), together.matches(self._truth)
        warnings = (
            self._doubts(truth, matches) + scorer.doubts(federation.scores[-1].estimates) + _repeated(together, "")
        )
        sites, disclosed_alone = {}, {}
        for site in self._alone:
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
            label=self._outcome.name,
            weights=self._options.weights,
            given=self._given,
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
            group=self._group,
            groups=self._by_group(together, scorer.positive),
        )

    def _read_truth(self, source: Source) -> list[Label | None]:
        schema, outcome = self._asker.schema, self._outcome
        for column in outcome.columns:
            features = [feature.name for feature in schema.features]
            source.column(column.name, "evaluate needs the true labels; `predict` does not.", features)
        labels = self._options.kind(schema).read_truth(source, schema)
        return [self._spelling(label) if isinstance(label, str) else label for label in labels]

    def _check_access(self) -> None:
        if self._given != "neighbors" or self._options.min_sites:
            return
        if private := [
            each.name for each in self._asker.status() if each.access == "private" and each.name in self._members
        ]:
            raise RefusedError(
                f"You get only private votes from {', '.join(private)}. Retry with --private.", code="access"
            )

    def _ask(self, site: str | None, advance: Callable[[int], None]) -> Collected:
        named = [] if self._given != "neighbors" else [site] if site else self._members
        answers = Collected(named, self._kind, self._spelling)
        waiting = list(self._asked_ks)
        while waiting:
            # The smallest first and then the largest, so that a limit on k is met before most of the cost.
            k = waiting.pop(-1 if answers.estimates else 0)
            options = self._at(k, site)
            ask = functools.partial(self._batches, options)
            try:
                for results in self._asker.unfinished.results(ask, self._points, options):
                    for result in results:
                        answers.add(result, options, self._ks)
                    advance(len(results))
            except RefusedError as refusal:
                least = refusal.facts.get("minimum", 0) if refusal.code == "min_k" else 0
                if not (self._ks_are_ours and least > k) or answers.estimates:
                    raise
                waiting = sorted({max(each, least) for each in (k, *waiting)})
        return answers

    def _at(self, k: int, site: str | None) -> Options:
        return replace(self._options, k=k, sites=(site,), min_sites=None) if site else replace(self._options, k=k)

    def _batches(self, options: Options, points: Points) -> Iterator[list[Result]]:
        return self._asker.batches(points, options)

    def _by_group(self, answers: Collected, positive: str | None) -> dict[str, Run]:
        runs, answered = {}, answers.answered
        for name in sorted(set(itertools.compress(self._groups, answered))):
            chosen = [each == name and known for each, known in zip(self._groups, answered, strict=True)]
            kept = {k: list(filter(None, itertools.compress(each, chosen))) for k, each in answers.estimates.items()}
            scorer = self._kind.scorer(
                list(itertools.compress(self._truth, chosen)), list(itertools.chain(*kept.values()))
            )
            scorer.positive = positive
            runs[name] = Run([scorer.score(k, kept[k]) for k in sorted(kept)])
        return runs

    def _evaluated(self) -> dict[str, Any]:
        schema, options = self._asker.schema, self._options
        own, used = scales.chosen(options.scales, schema), options.used(schema)
        return {
            "file": self._origin,
            "date": str(datetime.now(UTC).date()),
            "outcome": self._outcome.name,
            "features": [each.name for each in used],
            "filters": list(map(str, options.filters)),
            "scales": {each.name: own.get(each.name, each.scale) for each in used},
            _ANSWERED_BY[self._asker.role]: self._members,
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
        if small := [name for name, count in sorted(Counter(self._groups).items()) if count < _FEW_POINTS]:
            doubts.append(
                f"These groups have fewer than {_FEW_POINTS} points, so their figures are rough: {some(small)}."
            )
        if self._unlabelled:
            doubts.append(f"Rows without a label were left out: {self._unlabelled:,}.")
        if unanswered := len(self._truth) - len(truth):
            doubts.append(f"Points with no row in reach were left out: {unanswered:,}.")
        if len(truth) < _FEW_POINTS:
            doubts.append(f"With fewer than {_FEW_POINTS} points the intervals are rough.")
        return doubts


def _read_groups(source: Source, column: str, rows: Sequence[int]) -> list[str]:
    source.column(column, "--group takes a column of the points.", [])
    cells, seen = read_column(source, column), dict[str, str]()
    names = ["(missing)" if cells[row] in (None, "") else first_spelling(spell(cells[row]), seen) for row in rows]
    if (count := len(set(names))) > _MAX_GROUPS:
        raise InputError(f"{column!r} has {count:,} values, and --group takes up to {_MAX_GROUPS}.", option="group")
    return names


def _allowed(ks: tuple[int, ...], hubs: list[Status], *, private: bool) -> tuple[int, ...]:
    """The nearest that the leading hub takes. An older one says its least k only when it refuses."""
    rules = answering(hubs)[0].permissions
    if rules is None:
        return ks
    most = rules.max_private_k if private else rules.max_k
    return tuple(max(min(k, most or k), rules.min_k) for k in ks)


def _repeated(answers: Collected, where: str) -> list[str]:
    return [f"For {count:,} of the queries{where}: {text}" for text, count in answers.warnings.most_common(3)]
