"""Those whom a federation's asker talks to: the sites for a coordinator or a hub, and the hubs for an analyst."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, Literal, Protocol, TypeVar

from coordinator.batches import Batch
from coordinator.client.link import Link
from coordinator.options import Options
from coordinator.results import Status
from fedknn.protocol.messages import Question
from fedknn.schema import Schema

if TYPE_CHECKING:
    from coordinator.client.direct import SiteClient
    from coordinator.client.election import HubClient

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class Job(Protocol[T_co]):
    """A request other than a query, such as for statistics. It knows how to ask the sites, and how to ask a hub.

    Both methods raise Faults if too few members answer.
    """

    async def ask_sites(self, sites: "SiteClient") -> T_co: ...

    async def ask_hubs(self, hubs: "HubClient") -> T_co: ...


class Members(ABC):
    kind: ClassVar[Literal["site", "hub"]]
    asker_role: ClassVar[Literal["coordinator", "analyst"]]
    """The role of whoever asks such members."""

    links: Mapping[str, Link]
    schema: Schema

    @abstractmethod
    async def ask(self, question: Question, options: Options) -> Batch:
        """Answer one batch. Raises Faults if too few members answer."""

    @abstractmethod
    async def run(self, job: Job[T]) -> T:
        """Carry out the job in the way that suits these members."""

    @abstractmethod
    def only(self, sites: Sequence[str]) -> "Members":
        """The same connections, for an answer from the named sites alone. With no names, it is from all sites."""

    @abstractmethod
    def in_the_way(self, statuses: Sequence[Status], min_sites: int | None) -> list[Status]:
        """The members whose state would make a query fail. It is empty if enough of them are up."""

    async def close(self) -> None:
        for link in self.links.values():
            await link.close()
