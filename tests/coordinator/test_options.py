"""An option is declared once, and everything else follows from that."""

import dataclasses
import inspect

import numpy as np
import pytest
import typer

from coordinator import Federation, InputError
from coordinator.cli import app
from coordinator.client import hub_wire
from coordinator.options import OPTIONS, Options
from fedknn.protocol.messages import OPTION_NAMES
from fedknn.schema import Schema, points
from tests.support import study

SCHEMA = Schema.from_tables(study.SCHEMA)
NOT_FOR_HUBS = {"max_distance", "weights", "explain", "sites", "features"}
"""The first four are refused, and `features` is applied to the point before it leaves."""


def test_every_option_has_a_field_a_flag_a_keyword_and_help():
    fields = {each.name for each in dataclasses.fields(Options)}
    not_options = {"k", "filters", "filtered_outcomes", "group", "groups", "group_limit", "ignored"}
    assert fields - not_options == OPTIONS.keys() - {"where"}
    assert all(hasattr(Options(1), name) for name in OPTION_NAMES)
    assert OPTIONS.keys() <= {each.name for each in typer.main.get_command(app).commands["query"].params}
    assert OPTIONS.keys() <= inspect.signature(Federation.query).parameters.keys()
    assert all(f"{name}: " in Federation.query.__doc__ for name in OPTIONS)


def test_every_option_reaches_a_hub_or_is_known_not_to():
    changed = set()
    for given in (
        {"outcome": "death", "at": 90, "scales": {"age": 3}, "where": "age>3", "strategy": "gather", "min_sites": 2},
        {"private": True, "radii": 0.5, "timeout": 9},
        {"by": "sent"},
        {"totals": True},
    ):
        options = Options.of(SCHEMA, 7, given)
        question = options.question(points.from_rows([study.POINT], SCHEMA))
        assert (
            hub_wire.decode_ask(hub_wire.encode_ask(question, options, SCHEMA, options.timeout), SCHEMA)[1] == options
        )
        changed |= given.keys()
    assert changed == OPTIONS.keys() - NOT_FOR_HUBS - {"adjust"}  # a model travels beside them: see test_adjusting.py


def test_arrays_and_single_values_serve_as_lists():
    assert len(Options.of(SCHEMA, 1, {"where": np.array(["age>3", "ward=a"])}).filters) == 2
    with pytest.raises(InputError) as error:
        Options.of(SCHEMA, 1, {"private": True, "radii": "wide"})
    assert error.value.facts == {"option": "radii"}
