"""Members of version 0.3.0 know nothing of models. They are named, and never give an unadjusted answer instead."""

import pyarrow as pa
import pytest

from coordinator import InputError
from tests.support import treated
from tests.support.harness import Trial
from tests.support.release import Release

pytestmark = pytest.mark.slow


def test_an_older_site_or_hub_is_named_for_an_upgrade(tmp_path_factory, tmp_path):
    release = Release("255c09e", tmp_path_factory.mktemp("release"))
    tables = {name: pa.table(treated.patients(300, seed)) for seed, name in enumerate(["old", "new"])}
    with Trial(tmp_path, treated.SCHEMA, tables, hubs=["main"], analysts=["ana"], create=release.create) as trial:
        trial["new"].edit(lambda site: site["clients"]["coordinator"].update(adjust=True))
        release.serve(trial["old"])
        release.serve(trial["main"])
        point = treated.POINT | {"arm": None}
        with trial.start().open() as federation, trial.open("ana") as analyst:
            model = federation.fit(sites="new")
            assert federation.query(point, 50, adjust=model, sites="new").adjusted
            for asker, member in ((federation, "old"), (analyst, "main")):
                with pytest.raises(InputError, match=f"{member}.*upgrade"):
                    asker.fit()
                with pytest.raises(InputError, match=f"{member}.*upgrade"):
                    asker.query(point, 50, adjust=model)
                with pytest.raises(InputError, match=f"{member}.*totals.*upgrade"):
                    asker.query(point, 50, totals=True)
                assert asker.tune().rows == 600
                check_that_cohorts_and_newer_conditions_are_refused(asker, member, point)


def check_that_cohorts_and_newer_conditions_are_refused(asker, member, point):
    assert asker.describe().rows == 600
    for request, lacked in (
        (asker.count, "cohorts"),
        (lambda: asker.describe(where="age>50"), "cohorts"),
        (lambda: asker.query(point, 50, where="age in 50,60"), "lists in conditions"),
        (lambda: asker.query(point, 50, where="fate=ill"), "conditions on an outcome"),
    ):
        with pytest.raises(InputError, match=f"{member}.*{lacked}.*upgrade"):
            request()
