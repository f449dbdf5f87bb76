"""Making a synopsis without losing it: what is said before the budget is spent, and what is kept afterwards."""

import secrets
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import msgspec

from coordinator.asker import engine_of
from coordinator.options import Options
from coordinator.synopsis import content, making
from coordinator.synopsis.answering import Synopsis
from coordinator.synopsis.content import Content, Provenance
from coordinator.synopsis.job import SynopsisJob
from coordinator.synopsis.tokens import KeptToken
from fedknn import files
from fedknn.errors import FedknnError
from fedknn.schema import Schema

_ONLY_NEW_ROWS = (
    "Only the records that can still pay are used, and the sites may not tell whether there are any. If they have "
    "gained no patients, the synopsis will be pure noise, and its share will still count against yours."
)
_NOT_REPEATABLE = (
    "A member runs a version that cannot repeat its sums. If this synopsis is interrupted, its share is lost. "
    "`coordinator status` shows the versions."
)


class _Remote(Protocol):
    """What this needs of a federation's engine."""

    schema: Schema
    folder: Path | None

    def run(self, job: SynopsisJob, options: Options) -> making.Reply: ...


class Purchase:
    """One request for a synopsis. If the same one was interrupted earlier, this goes on with it."""

    def __init__(self, engine: _Remote, options: Options, share: float, new_rows: bool, out: Path | None) -> None:
        self.plan = making.plan(engine.schema, options, share, new_rows)
        self._engine = engine
        self._options = options
        self._out = out
        self._folders = [folder for folder in (engine.folder, out and out.absolute().parent) if folder]
        sites = sorted(site.lower() for site in options.sites)
        # Not the schema too. After a change of that the sites refuse the token, and nobody pays again unawares.
        self._kept = KeptToken([self.plan, sites], self._folders)
        self._is_repeatable = False
        self._has_asked_to_pay = False
        self.was_begun = False
        """Whether sites have paid for it already, as of the last `quote`."""
        self.cautions: list[str] = []
        """What the asker should know before it spends, as of the last `quote`."""

    def quote(self) -> Provenance:
        """A dry run. It spends nothing."""
        reply = self._ask(self._options, dry_run=True)
        assert isinstance(reply.outcome, Provenance)
        self._is_repeatable = reply.is_repeatable
        self.was_begun = reply.was_begun
        self.cautions = list(reply.outcome.warnings)
        if self.plan.new_rows and making.LEFT_OUT in self.cautions:
            self.cautions.append(_ONLY_NEW_ROWS)
        if not reply.is_repeatable:
            self.cautions.append(_NOT_REPEATABLE)
        return reply.outcome

    def make(self, before_spending: Callable[[], None]) -> Synopsis:
        """`before_spending` is called after a `quote`, and may raise to stop."""
        synopsis = None
        try:
            with self._reserved_file() as write:
                synopsis = self._pay(before_spending)
                write(engine_of(synopsis).encoded())
        except FedknnError as error:
            if synopsis is not None:
                self._keep_elsewhere(synopsis, error)
            raise
        except KeyboardInterrupt as interruption:
            interruption.add_note(self._after_interruption())
            raise
        self._kept.discard()
        return synopsis

    def _pay(self, before_spending: Callable[[], None]) -> Synopsis:
        started = time.monotonic()
        self.quote()
        seconds_left = max(self._options.timeout - (time.monotonic() - started), 0.001)
        before_spending()
        if self._is_repeatable and not self._kept.token:
            self._kept.create()
        self._has_asked_to_pay = True
        reply = self._ask(replace(self._options, timeout=seconds_left), dry_run=False)
        assert isinstance(reply.outcome, Content)
        return Synopsis(content.decode(msgspec.json.encode(reply.outcome), "The reply"))  # just as its file will open

    def _ask(self, options: Options, *, dry_run: bool) -> making.Reply:
        order = making.Order(self.plan, self._kept.token, dry_run)
        try:
            return self._engine.run(SynopsisJob(order, options), options)
        except FedknnError as error:
            if "repeat" in (error.code, error.facts.get("site_rule")) and self._kept.path:
                error.followed_by(f"To give it up, and pay for a new one, delete {self._kept.path}.")
            raise

    @contextmanager
    def _reserved_file(self) -> Iterator[Callable[[bytes], object]]:
        if self._out is None:
            yield lambda _: None
        else:
            with files.reserved(self._out) as file:
                yield file.write

    def _keep_elsewhere(self, synopsis: Synopsis, error: FedknnError) -> None:
        """The synopsis is finished, but could not be written under its name."""
        error.facts["synopsis"] = synopsis
        name = f"kept-{secrets.token_hex(4)}.synopsis"
        for folder in (*reversed(self._folders), Path(tempfile.gettempdir())):
            with suppress(FedknnError):
                files.create(folder / name, engine_of(synopsis).encoded(), secret=True)
                error.facts["path"] = folder / name
                error.followed_by(f"The synopsis is finished, and is kept as {folder / name}.")
                self._kept.discard()
                return
        if self._kept.token:
            error.followed_by("Run the same command again, with another --out, to get it at no further cost.")

    def _after_interruption(self) -> str:
        if not self._has_asked_to_pay:
            return "Interrupted. This run has spent nothing."
        order = making.Order(self.plan, self._kept.token)
        return f"Interrupted. {order.after_paying('The sites may have spent')}"
