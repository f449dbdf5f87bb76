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
    if "scales" in chosen:
        flags["scale"] = (_SCALE, None)
    return grouped("options", flags, _keywords)


def _flag(name: str, option: Option) -> object:
    variable = "FEDKNN_TIMEOUT" if name == "timeout" else None
    declared = typer.Option(f"--{name.replace('_', '-')}", metavar=option.metavar, help=option.help, envvar=variable)
    return Annotated[(str if option.flag is tuple else option.flag) | None, declared]


def _keywords(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags' values as the keywords of a query."""
    keywords = dict(flags)
    for name, text in flags.items():
        if name in OPTIONS and OPTIONS[name].flag is tuple and text is not None:
            complaint = f"--{name} takes numbers with commas between them, not {text!r}."
            keywords[name] = [_number(part, complaint) for part in text.split(",")]
    if "scales" in keywords:
        replacements = keywords.pop("scale") or ()
        keywords["scales"] = _scales(keywords["scales"], replacements)
    return keywords


def _scales(file: str | None, replacements: Sequence[str]) -> dict[str, float]:
    """The scales in the file of --scales, overridden by each --scale NAME=VALUE."""
    from fedknn.schema.choices import read_scales

    scales = read_scales(Path(file)) if file else {}
    for entry in replacements:
        complaint = f"--scale takes NAME=VALUE, such as age=20, not {entry!r}."
        name, _, value = entry.rpartition("=")
        if not name:
            raise InputError(complaint)
        scales.pop(name, None)  # so that it comes after any other spelling in the file
        scales[name] = _number(value, complaint)
    return scales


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
