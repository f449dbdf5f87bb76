"""What a question's distances and lengths tell besides themselves, and so what they are charged as. No row decides."""

import math
from dataclasses import dataclass

from fedknn.protocol import messages as m
from fedknn.protocol.totals import OpenTotals
from fedknn.schema import Schema, filters, groups


@dataclass(frozen=True)
class Charges:
    choosing_outcomes: int
    """How many outcomes choose the listed rows, by a group or a condition. A distance gives each, of its patient."""
    other_outcome: bool
    """The list holds only patients who have an outcome that is not the label. For a cause of death, that tells much."""
    length_is_count: bool
    """Rows' values may cut the list short. Its length is then a count, which is charged as a distance."""
    scored: bool
    """Each winner comes with a score. Chosen weights can pack a record into one, so it is charged as a distance."""

    @staticmethod
    def of(opening: m.Open | OpenTotals, schema: Schema) -> "Charges":
        question = opening.question
        choosing = set(filters.outcomes_in(question.filters, schema))
        if question.by and not groups.is_feature(schema, groups.grouping(schema, question.by)):
            choosing.add(question.by)
        other_outcome = bool(question.outcome)
        has_radius = isinstance(opening, m.Open) and opening.max_distance < math.inf
        narrowed = bool(question.filters or question.by) or other_outcome or has_radius
        # Under an infinite scale, cosine drops the rows that are zero in all the other features.
        length_is_count = narrowed or math.inf in question.scales
        return Charges(len(choosing), other_outcome, length_is_count, scored=bool(question.scores))

    @property
    def distances_are_labels(self) -> bool:
        return bool(self.choosing_outcomes) or self.other_outcome

    def amounts(self, distances: int, winners: int = 0) -> dict[str, int]:
        """The charge for a reply with this many new distances or counts, and with the outcomes of `winners` rows."""
        if self.choosing_outcomes:
            labels = distances * self.choosing_outcomes + winners
        elif self.other_outcome:
            labels = distances  # each winner pays for this outcome when its distance first leaves, and only then
        else:
            labels = winners
        scores = winners if self.scored else 0
        return {"distances": distances + scores, "labels": labels}
