"""The names under which a member lists, in its status, what its version can do. Its policy may still refuse them.

Protobuf drops fields that it does not know. So a caller checks this list before it asks, and a member that lacks
something is named for an upgrade, and never answers another question.
"""

from fedknn.protocol.messages import OPTION_NAMES, Question
from fedknn.schema import Outcome, Schema, filters
from fedknn.sums.kinds import KINDS
from fedknn.sums.plan import FOUR_ROUNDS, Plan

STATISTICS = "statistics"
SYNOPSIS = "synopsis"
SHARED_NOISE = "shared noise"
TOTALS = "totals"
CODES = "codes"
CODE_SYSTEMS = "systems of codes"
COMPETING = "competing events"
PACKED_OPENING = "packed opening"
RETIREMENT = "retirement"
"""Private votes say whether earlier questions could have retired records."""
INFORMATIVE_MISSING = "informative_missing"
"""Sums may count a feature's absence. It is named as the schema's key is, which an error then points to."""
OTHER_SCHEMAS = "other schemas"
"""It answers a caller with another schema, if they agree on what the question uses."""
ROUNDS = "rounds"
"""A synopsis's plan may list its own rounds."""
REPEAT = "repeat"
"""A synopsis may have a token, under which its sums are repeated for nothing."""
EXACT_SUMS = "exact sums"
"""A site gives sums without noise, and a hub fits a model from them."""
COHORTS = "cohorts"
"""It counts and describes the patients who meet conditions of any kind."""
LISTS = "lists in conditions"
OUTCOME_CONDITIONS = "conditions on an outcome"


def sum_of(kind: str) -> str:
    return f"sum of {kind}"


def needed_for_schema(schema: Schema) -> list[str]:
    """A member without these could not even read it."""
    needed = [CODES] if schema.coded else []
    if any(feature.system for feature in schema.coded):
        needed.append(CODE_SYSTEMS)
    return needed


def needed_for_outcome(outcome: Outcome) -> list[str]:
    return [COMPETING] if outcome.competing else []


def needed_for_question(question: Question, schema: Schema) -> list[str]:
    needed = list(question.options())
    if any(condition.operator == filters.IN for condition in question.filters):
        needed.append(LISTS)
    if filters.outcomes_in(question.filters, schema):
        needed.append(OUTCOME_CONDITIONS)
    return needed


def needed_for(plan: Plan) -> list[str]:
    needed = [SYNOPSIS]
    if plan.rounds != FOUR_ROUNDS:
        needed += [ROUNDS, *(sum_of(kind) for kind in dict(plan.rounds))]
    if plan.informative_missing:
        needed.append(INFORMATIVE_MISSING)
    return needed


ALL = (
    *OPTION_NAMES,
    STATISTICS,
    SHARED_NOISE,
    RETIREMENT,
    SYNOPSIS,
    TOTALS,
    CODES,
    CODE_SYSTEMS,
    COMPETING,
    PACKED_OPENING,
    OTHER_SCHEMAS,
    ROUNDS,
    REPEAT,
    EXACT_SUMS,
    COHORTS,
    LISTS,
    OUTCOME_CONDITIONS,
    INFORMATIVE_MISSING,
    *(sum_of(kind.name) for kind in KINDS),
)
"""Each of a question's options is listed under its own name."""
