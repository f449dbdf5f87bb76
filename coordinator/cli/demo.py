"""`coordinator demo`."""

import importlib.util
import json
import math
import signal
import sys
from collections import Counter
from typing import TYPE_CHECKING, Annotated

import typer

from coordinator.cli import web
from fedknn.cli import group, joining, note
from fedknn.errors import FedknnError

if TYPE_CHECKING:
    from coordinator.federation import Federation
    from coordinator.results import Neighbor

app = group("")


@app.command()
def demo(
    with_page: Annotated[bool, typer.Option("--web", help="Keep running, and serve the page.")] = False,
    listen: web.Listen = web.ADDRESS,
) -> None:
    """Run three agents on synthetic patients, and answer one question by neighbours, totals and a synopsis."""
    from coordinator.federation import Federation
    from coordinator.setup import demo, synthetic

    joining.require_posix()
    server = web.listening(listen) if with_page else None
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: sys.exit(128 + number))  # unwinds, which stops the agents
    note(f"Starting agents for {', '.join(synthetic.HOSPITALS)}, each with its own synthetic patients...")
    private = not with_page and importlib.util.find_spec("opendp") is not None
    with demo.running(private=private) as folder, Federation.open(folder / "federation.toml") as federation:
        _compare(federation)
        _from_totals(federation)
        if server:
            note("")
            note("Fitting a model for each outcome, with which the page adjusts its answers to the patient...")
            with Federation.open(demo.with_models(folder)) as adjusting:
                web.serve(server, adjusting)
        elif private:
            _from_a_synopsis(federation)
        else:
            note("With the extra `private` installed, the demo also shows a private synopsis.")


def _compare(federation: "Federation") -> None:
    from coordinator.cli import display
    from coordinator.options import Options
    from coordinator.setup import demo, synthetic

    note(f"Asking over mutual TLS for the 10 nearest to {json.dumps(synthetic.POINT)}")
    result = federation.query(synthetic.POINT, k=10)
    print(f"\n{display.result(result, federation.schema, Options(10))}\n")
    if not _agree(result.neighbors or [], demo.pooled_search(synthetic.POINT, 10)):
        raise FedknnError("The answer differs from pooled search. Please report this.")
    print("The distances and labels equal those of a search over the pooled rows.", flush=True)


def _agree(neighbors: "list[Neighbor]", pooled: list[tuple[float, str]]) -> bool:
    """Whether the neighbours have those distances and labels, in that order."""
    if len(neighbors) != len(pooled):
        return False
    return all(
        math.isclose(neighbor.distance, distance, rel_tol=1e-12) and neighbor.label == label
        for neighbor, (distance, label) in zip(neighbors, pooled, strict=True)
    )


def _from_totals(federation: "Federation") -> None:
    from coordinator.cli import display
    from coordinator.options import Options
    from coordinator.setup import demo, synthetic

    note("")
    note("That showed the asker each neighbour's distance, from which records can be rebuilt. With totals, the sites")
    note("find the same patients among themselves, and the asker gets only their sum.")
    result = federation.query(synthetic.POINT, k=10, totals=True)
    print(f"\n{display.result(result, federation.schema, Options(10))}\n")
    if result.votes != Counter(label for _, label in demo.pooled_search(synthetic.POINT, 10)):
        raise FedknnError("The totals differ from pooled search. Please report this.")
    print("The votes equal those of a search over the pooled rows.", flush=True)


def _from_a_synopsis(federation: "Federation") -> None:
    from coordinator.cli import display
    from coordinator.options import Options
    from coordinator.setup import synthetic

    note("")
    note("Both showed the patient to the sites, and gave exact figures. For an asker who is not trusted,")
    note("the sites make one private synopsis instead, which answers the same question with no network.")
    result = federation.synopsis(share=1).query(synthetic.POINT)
    print(f"\n{display.result(result, federation.schema, Options(10))}")
