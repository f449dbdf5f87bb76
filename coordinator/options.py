"""The options of a query. Each is declared once, in `Keywords`, and has a field in `Options` for its checked value.

The commands' flags, the HTTP API's keys, and the signatures and help of `Federation` are all made from `Keywords`.
Every command imports this module, so it imports the slow ones only when it checks a query.
"""

import inspect
import math
import numbers
import os
import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, TypedDict, TypeVar, get_args

from fedknn import limits
from fedknn.errors import InputError
from fedknn.text import suggestion

if TYPE_CHECKING:
    from coordinator.model.adjusting.adjuster import Adjuster
    from coordinator.outcomes import Kind
    from fedknn.protocol.messages import Question
    from fedknn.schema import Column, Schema
    from fedknn.schema.filters import Filter
    from fedknn.schema.points import Points

F = TypeVar("F", bound=Callable[..., Any])

MAX_TIMEOUT = 86_400
_GROUP_TIMES_K = 10  # beyond this, more patients in the larger group hardly narrow a difference's interval
_MAY_CHANGE = ("timeout", "strategy", "min_sites", "ignored")


def _as_given(_: str, value: Any) -> Any:
    return value


def _whole(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r:.60}.", option=name)
    return int(value)


def _number(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real):
        raise InputError(f"{name} takes a number, not {value!r:.60}.", option=name)
    return float(value)


def _several(_: str, value: Any) -> tuple[Any, ...]:
    """One value stands for a list of one."""
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


def _numbers(name: str, value: object) -> tuple[float, ...]:
    return tuple(_number(name, number) for number in _several(name, value))


def _names(name: str, value: object) -> tuple[str, ...]:
    parts = value.split(",") if isinstance(value, str) else _several(name, value)
    names = tuple(str(part).strip() for part in parts if str(part).strip())
    if not names:
        raise InputError(f"{name} takes at least one name.", option=name)
    return names


class Option(NamedTuple):
    help: str
    flag: Any = str
    """The type of the command's flag. `tuple` is for numbers with commas between them."""
    metavar: str | None = None
    read: Callable[[str, Any], Any] = _as_given
    """Takes the option's name and value, and gives the value for `Options`."""
    default: Any = None


class Keywords(TypedDict, total=False):
    outcome: Annotated[str | None, Option("One of the schema's outcomes. By default its label.", str, "NAME")]
    at: Annotated[
        float | Sequence[float] | None, Option("The times for a survival curve.", tuple, "T1,T2,...", _numbers)
    ]
    by: Annotated[str | None, Option("Compare the similar patients in each group of this category.", str, "NAME")]
    features: Annotated[str | Sequence[str] | None, Option("Use only these features.", str, "A,B,...")]
    scales: Annotated[
        Mapping[str, float] | str | os.PathLike[str] | None,
        Option("Replace the schema's scales, such as by those in a TOML file.", str, "FILE"),
    ]
    adjust: Annotated[
        object,
        Option("Adjust for how the neighbours differ from the patient, by a model or a synopsis.", str, "FILE|none"),
    ]
    strategy: Annotated[str, Option("How to select. All give one answer.", str, "ranks|paper|gather", default="ranks")]
    where: Annotated[
        str | Sequence[str],
        Option("Only rows that meet it: 'age>=40', 'stage in I,II'. Repeatable.", list[str], "CONDITION", _several),
    ]
    max_distance: Annotated[float | None, Option("Only rows within this distance.", float, read=_number)]
    weights: Annotated[str, Option("Equal votes, or by 1 / distance.", str, "uniform|distance", default="uniform")]
    timeout: Annotated[float, Option("How long to wait for each batch of points.", float, "SECONDS", _number, 30.0)]
    sites: Annotated[str | Sequence[str] | None, Option("Ask only these sites.", str, "A,B,...", _names)]
    min_sites: Annotated[int | None, Option("Accept an incomplete answer from at least N sites.", int, "N", _whole)]
    totals: Annotated[bool, Option("Get only totals, so that no distance leaves a site.", bool, default=False)]
    private: Annotated[bool, Option("Ask for differentially private votes.", bool, default=False)]
    radii: Annotated[Sequence[float] | None, Option("The shells for private votes.", tuple, "R1,R2,...", _numbers)]
    explain: Annotated[bool, Option("Show what each round asked and disclosed.", bool, default=False)]


TYPES: dict[str, Any] = {name: get_args(hint)[0] for name, hint in Keywords.__annotations__.items()}
OPTIONS: dict[str, Option] = {name: get_args(hint)[1] for name, hint in Keywords.__annotations__.items()}


def documented(method: F) -> F:
    """Spell out a method's `**options` in its signature and its help, so that an editor can offer them."""
    signature = inspect.signature(method)
    declared = [parameter for parameter in signature.parameters.values() if parameter.kind != parameter.VAR_KEYWORD]
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option.default, annotation=TYPES[name])
        for name, option in OPTIONS.items()
    ]
    vars(method)["__signature__"] = signature.replace(parameters=declared + added)
    listed = "".join(f"\n    {name}: {option.help}" for name, option in OPTIONS.items())
    method.__doc__ = f"{inspect.getdoc(method)}\n\nOptions:{listed}"
    return method


@dataclass(frozen=True)
class Options:
    """A query's options, checked against the schema."""

    k: int
    strategy: str = OPTIONS["strategy"].default
    filters: "tuple[Filter, ...]" = ()
    """From `where`."""
    filtered_outcomes: tuple[str, ...] = ()
    """The outcomes that `filters` name."""
    max_distance: float = math.inf
    weights: str = OPTIONS["weights"].default
    min_sites: int | None = None
    timeout: float = OPTIONS["timeout"].default
    totals: bool = False
    private: bool = False
    radii: tuple[float, ...] = ()
    """If they are not given, each point gets radii that suit how many of its values are known."""
    explain: bool = False
    outcome: str = ""
    """Empty for the label."""
    features: tuple[str, ...] = ()
    """Empty for all."""
    scales: tuple[float, ...] = ()
    at: tuple[float, ...] = ()
    by: str = ""
    groups: int = 1
    """How many values `by` has. A point costs a query for each."""
    group_limit: int | None = None
    """The most patients that a group may get. A hub sets it to its analyst's `max_k`."""
    group: str = ""
    """One of the values of `by`, while that group is asked about."""
    sites: tuple[str, ...] = ()
    """Empty for all."""
    ignored: tuple[str, ...] = ()
    """The features that an infinite scale leaves out."""
    adjust: "Adjuster | None" = None
    """A federation's engine makes it from the keyword."""

    @staticmethod
    def of(schema: "Schema", k: int, keywords: Mapping[str, Any]) -> "Options":
        from fedknn.protocol.questions import check_radii
        from fedknn.schema import choices
        from fedknn.schema.filters import Filter, outcomes_in
        from fedknn.schema.groups import group_names, grouping

        unknown = [name for name in keywords if name not in OPTIONS]
        if unknown:
            raise TypeError(f"Unknown keyword {unknown[0]!r}.{suggestion(unknown[0], OPTIONS)}")
        read = {name: OPTIONS[name].read(name, value) for name, value in keywords.items() if value is not None}
        if "radii" in read and not read.get("private"):
            raise InputError("Radii apply to private votes only. Add --private.", option="private")
        if "radii" in read:
            check_radii(read["radii"])
        outcome = schema.outcome(str(read.get("outcome", "")))
        read["outcome"] = "" if outcome is schema.outcome() else outcome.name
        read["by"] = grouping(schema, str(read["by"])).name if read.get("by") else ""
        read["groups"] = len(group_names(schema, read["by"])) or 1
        chosen = choices.choose(schema, read.get("features"), read.get("scales"), without=read["by"])
        read["features"], read["scales"], read["ignored"] = chosen
        read["filters"] = tuple(Filter.parse(text, schema) for text in read.pop("where", ()) if text != "")
        read["filtered_outcomes"] = tuple(sorted(outcomes_in(read["filters"], schema)))
        read["at"] = tuple(sorted(set(read.get("at", ()))))
        return Options(_whole("k", k), **read).checked(schema)

    def checked(self, schema: "Schema") -> "Options":
        """Raises InputError if an option is out of range, or two do not go together.

        A hub calls this too, on options that came over the wire.
        """
        from coordinator.selection.batch import STRATEGIES
        from fedknn.protocol import questions
        from fedknn.schema import groups, scales

        questions.check_k(self.k)
        if self.strategy not in STRATEGIES:
            raise InputError(f"{self.strategy!r:.60} is not a strategy. Choose from {', '.join(STRATEGIES)}.")
        if self.weights not in ("uniform", "distance"):
            raise InputError(f"Weights must be uniform or distance, not {self.weights!r}.")
        if not self.max_distance >= 0:
            raise InputError("The greatest distance must be zero or more.")
        if not 0 < self.timeout <= MAX_TIMEOUT:
            raise InputError(f"The timeout must be above 0 and at most {MAX_TIMEOUT} seconds.")
        if self.min_sites is not None and not 1 <= self.min_sites < 2**31:
            raise InputError("The least number of sites must be from 1 to the number of sites.")
        if len(self.filters) > limits.MAX_FILTERS:
            raise InputError(f"A query may have at most {limits.MAX_FILTERS} conditions.")
        scales.check(self.scales, schema)
        self.kind(schema)
        if self.radii:
            questions.check_radii(self.radii)
        if self.by:
            groups.check_apart(schema, groups.grouping(schema, self.by), self.outcome)
        if self.adjust:
            self._check_model(self.adjust, schema)
        if self.private:
            if self.by:
                raise InputError(
                    "Private votes cannot tell if groups are comparable. Make a synopsis with --by.", option="by"
                )
            if reason := schema.outcome(self.outcome).why_not_private:
                raise InputError(f"{reason}.", option="private")
            self.forbid_distances("Private votes")
        if self.totals:
            self._check_totals(schema)
        return self

    def _check_totals(self, schema: "Schema") -> None:
        from coordinator.outcomes.totals import grid_for
        from fedknn.sums.tallies import tally_of

        if self.private:
            raise InputError("Totals are exact, and private votes are noisy. Choose one.", option="totals")
        if self.min_sites is not None or self.sites:
            raise InputError(
                "Totals are over all sites, since two answers from different sites would show one site's share. "
                "So --min-sites and --sites do not apply.",
                option="sites" if self.sites else "min_sites",
            )
        self.forbid_distances("Totals")
        tally_of(schema.outcome(self.outcome), grid_for(self.kind(schema)))

    def _check_model(self, adjuster: "Adjuster", schema: "Schema") -> None:
        scope = adjuster.scope
        if self.private:
            raise InputError(
                "Private votes cannot be adjusted. For a private risk, ask the synopsis itself with --synopsis.",
                option="adjust",
            )
        outcome = schema.outcome(self.outcome).name
        if outcome != scope.outcome:
            raise InputError(f"The model is of {scope.outcome!r}, and not of {outcome!r}.", option="adjust")
        if not set(self.at) <= set(scope.at):
            times = ",".join(f"{time:g}" for time in scope.at)
            raise InputError(
                f"The model has survival only at {times}. Choose some of those, or fit it again with your --at.",
                option="at",
            )

    @property
    def list_length(self) -> int:
        """The most rows that a site lists for a point. With `by`, one more than a group may get, for each group."""
        if not self.by:
            return self.k
        most = _GROUP_TIMES_K * self.k
        if self.group_limit is not None:
            most = min(most, max(self.group_limit, self.k))
        return min(most + 1, limits.MAX_K)

    @property
    def scores(self) -> str:
        """How the sites are to score their winners, if a model adjusts the answer."""
        return self.adjust.scoring(self.features) if self.adjust else ""

    def decisive(self) -> dict[str, Any]:
        """Those that a resumed run must repeat. Defaults are left out, so that a new option changes no stored run."""
        values = {field.name: getattr(self, field.name) for field in fields(self) if field.name not in _MAY_CHANGE}
        return {name: value for name, value in values.items() if value != getattr(Options, name, None)}

    def kind(self, schema: "Schema") -> "Kind":
        from coordinator.outcomes import kind_of

        return kind_of(schema.outcome(self.outcome), self.weights, self.at)

    def used(self, schema: "Schema") -> "tuple[Column, ...]":
        """The features that a point must hold."""
        return tuple(map(schema.feature, self.features)) or schema.features

    def question(self, points: "Points") -> "Question":
        from fedknn.protocol.messages import ID_BYTES, OPTION_NAMES, Question

        return Question(
            points, retry_token=secrets.token_bytes(ID_BYTES), **{name: getattr(self, name) for name in OPTION_NAMES}
        )

    def forbid_distances(self, mode: str) -> None:
        if self.weights != "uniform" or self.max_distance < math.inf or self.explain:
            raise InputError(
                f"{mode} show no distances, so --weights distance, --max-distance and --explain do not apply."
            )
