"""Leading a synopsis's rounds at the sites, as a coordinator or a hub does, and going on after a fault.

Until a site may have paid, faults are handled as in any query, and sites can be left out. From then on the sites are
fixed. Under a token they repeat the sums that they have given, so each new attempt simply starts from the opening.
"""

import asyncio
import random
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import TypeVar

from coordinator.client.attempt import Attempt
from coordinator.client.faults import Fault, Faults
from coordinator.client.link import Link
from coordinator.client.retries import Retries
from coordinator.options import Options
from coordinator.synopsis import making
from coordinator.synopsis.content import Content, Provenance
from fedknn.errors import FedknnError, RefusedError
from fedknn.protocol import supports
from fedknn.schema import Schema
from fedknn.text import some

T = TypeVar("T")

PATIENCE_SECONDS = 30.0
"""How long a member that is down is waited for, once a synopsis may have been paid for."""
_PAUSE_SECONDS = 0.5
_BEFORE_PAYING = ("refused", "invalid", "busy")  # a site decides these before it charges


class _Committed(Exception):
    """Leaves the usual retries, which could drop a site."""

    def __init__(self, failure: Faults | None) -> None:
        self.failure = failure


class Leader:
    """One synopsis, or one dry run."""

    def __init__(
        self, links: Mapping[str, Link], schema: Schema, order: making.Order, options: Options, *, for_analyst: bool
    ) -> None:
        self._links = links
        self._schema = schema
        self._order = order
        self._options = options
        self._for_analyst = for_analyst
        self._progress = making.Progress()
        self._sites: Sequence[str] = ()

    async def run(self) -> making.Reply:
        """Raises Faults if nothing was spent. Otherwise the error says what was, and has the fact `spent`."""
        try:
            outcome = await self._outcome()
        except (Faults, FedknnError) as failure:
            if not self._progress.may_have_paid:
                raise
            error = failure.error() if isinstance(failure, Faults) else failure
            if error.code != "repeat":  # for which asking again would not help
                who = "Every site has spent" if self._progress.all_have_paid else "Some sites may have spent"
                error.facts["spent"] = self._order.plan.share
                error.followed_by(self._order.after_paying(who))
            raise error from None

        provenance = outcome.provenance if isinstance(outcome, Content) else outcome
        left_out = [site for site in self._links if site not in self._sites]
        if left_out:  # the file may be published, so it gets no address or other detail
            provenance.complete = False
            provenance.warnings.append(f"Incomplete answer. It is without {some(left_out)}.")
        is_repeatable = all(supports.REPEAT in self._links[site].supports for site in self._sites)
        return making.Reply(outcome, is_repeatable, was_begun=bool(self._progress.paid_with))

    async def _outcome(self) -> Content | Provenance:
        deadline = asyncio.get_running_loop().time() + self._options.timeout
        try:
            outcome, _ = await Retries(self._links, self._schema, self._options, self._for_analyst).run(self._begin)
            return outcome
        except _Committed as committed:
            failure = committed.failure
        if failure and not self._order.token:
            raise failure
        links = self._fixed_links()
        return await keep_trying(lambda: self._attempt(Attempt(links, self._schema, deadline, 0)), deadline, failure)

    async def _begin(self, attempt: Attempt) -> Content | Provenance:
        try:
            return await self._attempt(attempt)
        except making.BegunWithOthers:
            raise _Committed(None) from None
        except Faults as failure:
            declined = [fault for fault in failure.faults if fault.state in _BEFORE_PAYING]
            if attempt.rounds == 2 and len(declined) == len(attempt.sites) and not self._progress.paid_with:
                self._progress.may_have_paid = False
            if self._progress.may_have_paid:
                raise _Committed(failure) from None
            if any(fault.state == "busy" for fault in failure.faults):
                await asyncio.sleep(random.uniform(0, _PAUSE_SECONDS))  # or two askers could keep meeting each other
            raise

    async def _attempt(self, attempt: Attempt) -> Content | Provenance:
        self._sites = attempt.sites
        rounds = making.rounds(attempt.sites, self._order, self._schema, self._links, self._progress)
        return await attempt.run(rounds, self._order.needs(self._schema))

    def _fixed_links(self) -> dict[str, Link]:
        """Those of the sites with which the synopsis began, in their order then."""
        our_names = {site.lower(): site for site in self._links}
        members = list(dict.fromkeys(name.lower() for name in self._progress.paid_with or self._sites))
        if not set(members) <= our_names.keys() or len(members) < (self._options.min_sites or len(self._links)):
            raise RefusedError(
                f"This synopsis began with the sites {some(members)}, and can only go on with those. "
                "Check the list of sites, and --min-sites.",
                code="repeat",
            )
        return {our_names[name]: self._links[our_names[name]] for name in members}


async def keep_trying(attempt: Callable[[], Awaitable[T]], deadline: float, failure: Faults | None = None) -> T:
    """Try again for as long as the faults may pass. `failure` is that of an attempt just made."""
    now = asyncio.get_running_loop().time
    give_up_at = now() + PATIENCE_SECONDS
    while True:
        if failure:
            if not all(map(_may_pass, failure.faults)) or now() + 2 * _PAUSE_SECONDS > min(give_up_at, deadline):
                raise failure
            await asyncio.sleep(_PAUSE_SECONDS)
        started = now()
        try:
            return await attempt()
        except Faults as latest:
            if not failure or now() < deadline:  # one that the deadline cuts short says less than the one before
                failure = latest
        if now() - started > PATIENCE_SECONDS / 2:  # only a member that is up holds a call so long
            give_up_at = now() + PATIENCE_SECONDS


def _may_pass(fault: Fault) -> bool:
    """A site ends a stream when its [privacy] settings change, and a long round keeps it silent."""
    return fault.transient or fault.code in ("privacy", "silent")
