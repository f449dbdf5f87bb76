"""What a model means for each kind of outcome."""

from coordinator.model.links.base import Link
from coordinator.model.links.category import CategoryLink
from coordinator.model.links.number import NumberLink
from coordinator.model.links.survival import SurvivalLink
from coordinator.model.totals import Overview
from fedknn.sums.layout import Layout

_LINKS: dict[str, type[Link]] = {"category": CategoryLink, "number": NumberLink, "survival": SurvivalLink}


def link_of(layout: Layout, overview: Overview) -> Link:
    return _LINKS[layout.outcome.kind](layout, overview)
