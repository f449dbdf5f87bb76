"""What the two commands share. Commands import what they need when they run, so that each starts quickly."""

import gc
import os
import sys
from collections import Counter
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from fedknn.errors import FedknnError
from fedknn.text import printable


def application(description: str, examples: str) -> typer.Typer:
    app = group(description, add_completion=True, epilog=example(examples))

    @app.callback()
    def _(
        version: Annotated[
            bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
        ] = False,
    ) -> None:
        pass

    return app


def group(description: str, *, add_completion: bool = False, epilog: str | None = None) -> typer.Typer:
    return typer.Typer(
        cls=_Group,
        help=description,
        epilog=epilog,
        no_args_is_help=True,
        add_completion=add_completion,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,  # they would print local variables, which may hold patients' values
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )


def example(lines: str) -> str:
    """An epilogue for `--help`."""
    return "\b\nExamples:\n" + "\n".join(f"  {line.strip()}" for line in lines.strip().splitlines())


def run(app: typer.Typer, name: str) -> None:
    """The one place where an error becomes a message and an exit status."""
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # search has its own threads, and these spin as they start
    sys.meta_path.insert(0, _WithoutPandas())
    gc.set_threshold(20_000)  # imports and batches make many objects, and hardly any cycles
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        try:
            app(prog_name=name)
        finally:
            sys.stdout.flush()
    except OSError as error:  # such as a full disk
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or Python would try the output again as it exits
        if not isinstance(error, BrokenPipeError):
            note(f"Error: {error}.")
        sys.exit(1)
    except FedknnError as error:
        message = str(error)
        if message[-1:].isalnum():
            message += "."
        for paragraph in error.facts.get("faults") or [message]:
            note(f"Error: {paragraph}")
        sys.exit(error.exit_status)
    finally:
        gc.freeze()  # the process is about to end, so a last collection would only delay that


def note(message: str) -> None:
    """A line for the person, on stderr."""
    print(printable(message), file=sys.stderr, flush=True)


def warn(*warnings: str | None) -> None:
    """Print each warning as a note. None stands for a check that found nothing, and prints nothing."""
    for warning in filter(None, warnings):
        note(f"Warning: {warning}")


class _Group(TyperGroup):
    """Warns of an option that takes one value and is given several, since the parser keeps the last in silence."""

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None and not isinstance(command, TyperGroup) and not ctx.resilient_parsing:
            lenient = command.context_class(command, parent=ctx, resilient_parsing=True)
            values, _, typed_options = command.make_parser(lenient).parse_args(list(rest))
            for option, times in Counter(typed_options).items():
                value = values.get(option.name or "")
                if times > 1 and isinstance(value, str):
                    secret = "://" in value or "password" in value.lower()
                    used = "the last" if secret else f"the last, {value!r:.200},"
                    warn(f"{option.opts[0]} takes one value and is given {times}; {used} is used.")
        return name, command, rest


class _WithoutPandas:
    """No command needs pandas, but pyarrow loads it wherever it is installed, which takes 40 MB."""

    def find_spec(self, name: str, *_: object, **__: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name, name=name)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib import metadata

        print(f"fedknn {metadata.version('fedknn')}")
        raise typer.Exit
