"""Flags that several commands take."""

import functools
from collections.abc import Callable, Mapping
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

import typer

from fedknn.errors import InputError

Config = Annotated[Path, typer.Option(envvar="FEDKNN_CONFIG", help="The configuration file.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Listen = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", envvar="FEDKNN_LISTEN", help="Listen here, not at `listen`.")
]
Metrics = Annotated[
    str | None,
    typer.Option(
        metavar="[HOST:]PORT", envvar="FEDKNN_METRICS", help="Serve Prometheus metrics, by default on loopback."
    ),
]

_READING = {
    "header": Annotated[
        str | None,
        typer.Option(metavar="A,B,...", envvar="FEDKNN_HEADER", help="Column names, for a table without them."),
    ],
    "encoding": Annotated[str | None, typer.Option(help="The table's text encoding, if it is guessed wrong.")],
    "delimiter": Annotated[str | None, typer.Option(help="The table's field separator, if it is guessed wrong.")],
    "decimal": Annotated[
        str | None, typer.Option(metavar=".|,", help="The table's decimal mark, if it does not show.")
    ],
    "sheet": Annotated[str | None, typer.Option(help="The workbook's sheet.")],
    "row_names": Annotated[
        bool | None, typer.Option("--row-names/--no-row-names", help="Whether rows start with an unnamed field.")
    ],
    "guess_rows": Annotated[
        bool | None,
        typer.Option("--guess-rows/--no-guess-rows", help="Whether to leave out what looks like totals or units."),
    ],
}
Command = Callable[..., None]


def grouped(
    name: str, flags: Mapping[str, tuple[object, object]], gather: Callable[[dict[str, Any]], object]
) -> Callable[[Command], Command]:
    """Put several flags, each an annotation and a default, in place of a command's keyword `name`.

    The command is called with what `gather` makes of their values.
    """

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapper(**arguments: Any) -> None:
            gathered = gather({flag: arguments.pop(flag) for flag in flags})
            command(**arguments, **{name: gathered})

        added = [
            Parameter(flag, Parameter.KEYWORD_ONLY, annotation=annotation, default=default)
            for flag, (annotation, default) in flags.items()
        ]
        parameters = []
        for parameter in signature(command).parameters.values():
            parameters += added if parameter.name == name else [parameter]
        vars(wrapper)["__signature__"] = Signature(parameters)
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return wrapper

    return decorate


def _table_options(values: dict[str, Any]) -> dict[str, Any]:
    if values["decimal"] not in (None, ".", ","):
        raise InputError("--decimal takes . or ,")
    if not values["header"]:
        return values
    return values | {"header": tuple(name.strip() for name in values["header"].split(","))}


reading = grouped("reading", {name: (flag, None) for name, flag in _READING.items()}, _table_options)
"""Gives a command the flags that say how to read a table. It gets them as `reading`, the keys of `TableOptions`."""
