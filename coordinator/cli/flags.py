"""Flags that the coordinator's commands share."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from coordinator.options import OPTIONS, Option
from fedknn.cli.flags import grouped
from fedknn.errors import InputError

if TYPE_CHECKING:
    from coordinator.asker import Asker
    from coordinator.config import FederationConfig

DEFAULT = Path("federation.toml")

Config = Annotated[Path, typer.Option(envvar="FEDKNN_CONFIG", help="The federation's configuration.")]
K = Annotated[int, typer.Option("--k", "-k", envvar="FEDKNN_K", help="How many neighbours.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Say what this would spend, and ask nothing.")]
Yes = Annotated[bool, typer.Option("--yes", help="Do not ask before a run that can use up votes or an allowance.")]
Synopsis = Annotated[Path | None, typer.Option(metavar="FILE", help="Answer from this synopsis, and ask nobody.")]
Report = Annotated[Path | None, typer.Option(metavar="FILE", help="Also write an HTML page with plots.")]
NewSites = Annotated[
    list[str] | None, typer.Option(metavar="NAME[=HOST:PORT]", help="Repeatable. Without an address it dials out.")
]
NewHubs = Annotated[list[str] | None, typer.Option(metavar="NAME=HOST:PORT", help="Repeatable.")]
Names = Annotated[list[str] | None, typer.Option(metavar="NAME", help="Repeatable.")]
_SCALE = Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help="Replace a feature's scale. Repeatable.")]


def asking(*only: str, without: Sequence[str] = ()) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command a flag for each option of a query, or `only` for some. It gets them together, as `options`."""
    chosen = {name: OPTIONS[name] for name in only or OPTIONS if name not in without}
    flags = {name: (_flag(name, option), option.default) for name, option in chosen.items()}
    return grouped("options", flags | ({"scale": (_SCALE, None)} if "scales" in chosen else {}), _keywords)


def _flag(name: str, option: Option) -> object:
    variable = "FEDKNN_TIMEOUT" if name == "timeout" else None
    declared = typer.Option(f"--{name.replace('_', '-')}", metavar=option.metavar, help=option.help, envvar=variable)
    return Annotated[(str if option.flag is tuple else option.flag) | None, declared]


def _keywords(given: dict[str, Any]) -> dict[str, Any]:
    from fedknn.schema.choices import read_scales

    for name, text in given.items():
        if name in OPTIONS and OPTIONS[name].flag is tuple and text is not None:
            complaint = f"--{name} takes numbers with commas between them, not {text!r}."
            given[name] = [_number(each, complaint) for each in text.split(",")]
    if "scales" in given:
        scales = given["scales"] = read_scales(Path(given["scales"])) if given["scales"] else {}
        for entry in given.pop("scale") or ():
            name, _, value = entry.rpartition("=")
            scales.pop(name, None)  # so that it comes after any other spelling in the file
            scales[name] = _number(value if name else "", f"--scale takes NAME=VALUE, such as age=20, not {entry!r}.")
    return given


def _number(text: str, complaint: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(complaint) from None


def asker(config: Path, synopsis: Path | None) -> "Asker":
    from coordinator import Federation, Synopsis

    return Federation.open(config) if synopsis is None else Synopsis.open(synopsis)


def settings(path: Path) -> "FederationConfig":
    from coordinator.config import FederationConfig

    return FederationConfig.load(path)
