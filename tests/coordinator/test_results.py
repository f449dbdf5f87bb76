"""Results as tables and as text."""

import copy
import dataclasses
import json
import pickle
from operator import attrgetter

import pyarrow as pa
import pytest

from coordinator import InputError, Result, Results
from coordinator.results import Extra, Neighbor, deferred

NEIGHBORS = [Neighbor("9f", "north", 0.25, "ill"), Neighbor("07", "south", 1 / 3, "well")]
TIED = Result("ill", {"ill": 1, "well": 1}, True, NEIGHBORS)
EMPTY = Result(None, {}, False, [], complete=False, warnings=["No row is in reach.", "Incomplete answer."])
NOISY = Result("well", {"well": 40, "ill": -3}, False, standard_error=12.345, conclusive=True)


def test_a_result_s_table_has_a_row_for_each_neighbour():
    rows = [
        {"id": "9f", "site": "north", "distance": 0.25, "label": "ill"},
        {"id": "07", "site": "south", "distance": 1 / 3, "label": "well"},
    ]
    assert TIED.to_arrow().to_pylist() == TIED.to_pandas().to_dict("records") == rows
    assert EMPTY.to_arrow().column_names == list(rows[0]) and EMPTY.to_pandas().empty
    with pytest.raises(InputError, match="no neighbours"):
        NOISY.to_pandas()


def test_many_results_have_a_row_for_each_point():
    results = Results([EMPTY, TIED])
    assert results.to_arrow().to_pydict() == {
        "prediction": [None, "ill"],
        "votes_ill": [0, 1],
        "votes_well": [0, 1],
        "tie": [False, True],
        "complete": [False, True],
        "warnings": ["No row is in reach. Incomplete answer.", ""],
    }
    assert results.to_pandas()["votes_well"].tolist() == [0, 1]


def test_weighted_noisy_and_number_results_keep_their_values():
    weighted = Results([Result("a", {"a": 2.5}, False), Result("b", {"b": 0.5}, False)]).to_arrow()
    assert weighted["votes_b"].to_pylist() == [0, 0.5]
    noisy = Results([NOISY]).to_pandas().iloc[0]
    assert (noisy["votes_ill"], noisy["standard_error"], noisy["conclusive"]) == (-3, 12.345, True)
    assert Results([EMPTY, Result(2.5, {}, False)]).to_arrow().schema.field("prediction").type == pa.float64()


def test_no_results_still_have_columns():
    assert list(Results().to_pandas().columns) == ["prediction", "tie", "complete", "warnings"]


def test_a_repr_is_short_and_hides_no_doubt():
    assert repr(TIED) == "Result(prediction='ill', votes={'ill': 1, 'well': 1}, tie=True, neighbors=<2 within 0.333>)"
    assert "complete=False, neighbors=<0>, warnings=['No row" in repr(EMPTY)
    assert repr(NOISY).endswith("standard_error=12.3)")
    lines = repr(Results([TIED] * 1000)).splitlines()
    assert len(lines) == 11 and lines[-1].endswith("... 990 more])")


@dataclasses.dataclass(frozen=True)
class Weather(Extra):
    rainfall: list[float]


def test_an_extra_is_an_attribute_and_a_key_that_survives_json_and_pickles():
    wet = TIED.with_extra(Weather([1.0])).with_extra(Weather([2.5]))
    assert (wet.rainfall, wet.to_dict()["rainfall"], TIED.rainfall) == ([2.5], [2.5], None)
    assert "rainfall" not in TIED.to_dict() and not hasattr(wet, "snowfall")
    compared = Result(None, {}, False, groups={"a": wet, "b": NOISY})
    assert Result.from_dict(json.loads(json.dumps(compared.to_dict()))) == compared
    assert pickle.loads(pickle.dumps(compared)) == compared


@pytest.mark.parametrize(
    "look", [vars, repr, dataclasses.asdict, dataclasses.replace, copy.copy, Result.to_dict, attrgetter("leader")]
)
def test_a_deferred_result_is_an_ordinary_one_from_the_first_look(look):
    asked = []
    result = deferred(lambda position: asked.append(position) or TIED, 7)
    assert type(result) is Result and not asked
    assert look(result) == look(TIED) and result == TIED and asked == [7]
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.tie = False


def test_a_result_as_0_3_0_kept_it_for_an_unfinished_run_is_read_back():
    kept = """
        {"prediction":2.0, "votes":{}, "tie":false, "neighbors":[{"id":"9f", "site":"north", "distance":0.25,
        "label":2.0, "event":true}], "complete":true, "sites":null, "cost":{"round_trips":1, "messages":2,
        "bytes":3, "other_distances":0, "labels":1}, "leader":null, "standard_error":null, "conclusive":null,
        "privacy":null, "rounds":null, "warnings":[], "intervals":null, "interval":null,
        "survival":[{"time":2.0, "probability":0.0, "low":null, "high":null, "at_risk":1}],
        "may_have_retired":null, "synopsis":null, "by":null, "groups":null, "differences":null,
        "comparable":null, "caveat":null}
    """
    result = Result.from_dict(json.loads(kept))
    assert result.neighbors == [Neighbor("9f", "north", 0.25, 2.0, True)] and result.cost.bytes == 3
    assert result.survival[0].at_risk == 1 and result.shares is None
