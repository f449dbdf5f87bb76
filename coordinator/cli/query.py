"""`coordinator query`."""

import json
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from coordinator.cli import flags
from fedknn.cli import example, group, warn
from fedknn.cli.flags import Json
from fedknn.errors import InputError

app = group("")


@app.command(
    epilog=example("""
    coordinator query --point q.json --k 10
    coordinator query --point q.json --k 10 --where 'age>=40' --where sex=female --json
    coordinator query --point '{"age": 63, "sex": "female"}'
    coordinator query --point q.json --k 100 --outcome death --at 90,180,365 --features age,sex
    coordinator query --point q.json --k 100 --totals
    coordinator query --point q.json --k 300 --private
    """)
)
@flags.asking()
def query(
    point: Annotated[
        str, typer.Option(metavar="FILE|JSON", help="JSON: an object by feature name, or an array. - is stdin.")
    ],
    k: flags.K = 10,
    *,
    options: dict[str, Any],
    as_json: Json = False,
    synopsis: flags.Synopsis = None,
    config: flags.Config = flags.DEFAULT,
) -> None:
    """Predict for one point, and show its neighbours."""
    from coordinator.asker import engine_of
    from coordinator.cli import display

    with flags.asker(config, synopsis) as asker:
        result = asker.query(_read_point(point), k, **options)
    if as_json:
        print(json.dumps(result.to_dict()), flush=True)
    else:
        engine = engine_of(asker)
        checked = engine.options(k, options)
        print(display.result(result, asker.schema, checked), flush=True)
        if caveat := engine.caveat(checked):
            print(f"\n{caveat}", flush=True)
    warn(*result.warnings)


def _read_point(argument: str) -> object:
    """The value of --point: JSON itself, a file's name, or - for stdin."""
    from fedknn import limits, text
    from fedknn.schema import points

    inline = argument.strip().strip("'")  # Windows' command prompt passes single quotes on
    if inline.startswith(("{", "[")) and not os.path.exists(argument):
        return points.parse_json(os.fsencode(inline), "--point")
    if argument != "-":
        return points.parse_json(text.read_bytes(Path(argument), limits.MAX_POINT_FILE_BYTES), argument)
    content = sys.stdin.buffer.read(limits.MAX_POINT_FILE_BYTES + 1)
    if len(content) > limits.MAX_POINT_FILE_BYTES:
        raise InputError(f"The point on stdin is larger than the limit of {limits.MAX_POINT_FILE_BYTES // 2**20} MiB.")
    return points.parse_json(content, "The point on stdin")
