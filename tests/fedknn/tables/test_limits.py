"""The readers under a cap on memory: tables at the stated limits load, and files that claim more get a message."""

import gzip
import random
import resource
import struct
import subprocess
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from fedknn import limits
from fedknn.errors import FedknnError
from tests.support import fuzzing
from tests.support.exports import NAMES, ROWS, csv_text, workbook
from tests.support.harness import environment

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="capping memory needs Linux")]

CAP = 2**30
WIDE = [f"x{i}" for i in range(limits.MAX_DIMENSIONS)]
LOAD = """
import sys
from fedknn.errors import InputError
from fedknn.schema import Schema
from fedknn.tables.opening import open_table
from fedknn.tables.options import TableOptions
from site_agent.data.loading import load, wanted

features = dict.fromkeys(sys.argv[1].split(), {"kind": "number"})
schema = Schema.from_tables({"label": {"name": "y"}, "features": features})
for path in sys.argv[2:]:
    try:
        print(load(open_table(path, TableOptions(), wanted(schema, {})), schema, {}).values.shape)
    except InputError as error:
        print(error)
"""


def outcomes(folder, features):
    paths = sorted(folder.iterdir())
    done = subprocess.run(
        [sys.executable, "-c", LOAD, " ".join(features), *paths],
        env=environment(OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="1", ARROW_DEFAULT_MEMORY_POOL="system"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP)),
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    return dict(zip((path.name for path in paths), done.stdout.splitlines(), strict=True))


def test_the_widest_schema_loads_from_each_format(tmp_path):
    rows = [[*range(i, i + len(WIDE)), "a"] for i in range(3)]
    frame = pd.DataFrame(np.array([row[:-1] for row in rows], float), columns=WIDE).assign(y="a")
    (tmp_path / "csv").write_text(csv_text([[*WIDE, "y"], *rows]))
    workbook(tmp_path / "xlsx", [[*WIDE, "y"], *rows])
    (tmp_path / "arff").write_text(
        "@relation r\n" + "".join(f"@attribute {n} real\n" for n in frame) + "@data\n" + "{}\n" * 3
    )
    pyreadstat.write_xport(frame, tmp_path / "xpt")
    assert set(outcomes(tmp_path, WIDE).values()) == {f"({len(WIDE)}, 3)"}


def test_small_files_that_claim_much(tmp_path):
    everything = "</sheetData>", '</sheetData><mergeCells><mergeCell ref="B2:XFD1048576"/></mergeCells>'
    workbook(tmp_path / "merged", [NAMES, *ROWS], merged=everything)
    workbook(tmp_path / "far", [NAMES, *ROWS], lambda sheet: sheet.cell(2**20, 2**14, "x"))
    (tmp_path / "sparse").write_text("@relation r\n@attribute age real\n@attribute y real\n@data\n{999999999 1}\n")
    (tmp_path / "line").write_bytes(gzip.compress(b"age,y\n") + gzip.compress(b"1" * 2**24) * 5)
    (tmp_path / "json").write_bytes(gzip.compress(b'[{"age": "') + gzip.compress(b"1" * 2**24) * 40)
    pyreadstat.write_sav(pd.DataFrame(ROWS, columns=NAMES), tmp_path / "sav")
    with (tmp_path / "sav").open("r+b") as file:
        file.seek(80)  # the number of cases
        file.write(struct.pack("<i", 10**9))
    found = outcomes(tmp_path, ["age"])
    assert found.pop("merged") == found.pop("far") == "(1, 8)"
    expected = {"sparse": "does not fit the 2", "line": "a line of over", "json": "not fit in memory", "sav": "damaged"}
    assert all(expected[name] in message for name, message in found.items()), found


@pytest.mark.parametrize("target", [fuzzing.sheets, fuzzing.cells, fuzzing.requests])
def test_damaged_sheets_cells_and_requests_are_read_or_refused(target):
    rng, refused = random.Random(0), 0
    for seed in fuzzing.seeds()[target]:
        target(seed)
        for _ in range(300):
            data = bytearray(seed)
            data[rng.randrange(len(data))] = rng.choice(seed)
            try:
                target(bytes(data))
            except FedknnError:
                refused += 1
    assert refused
