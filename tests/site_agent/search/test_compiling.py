"""A process searches rightly whether or not it may compile, and whatever became of the compiler's cache."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from site_agent.search import compiling

SEARCH = """
import sys, numpy as np
from site_agent.search import compiling
from site_agent.search.distance import Space
from site_agent.search.index import Index
rows, patient = int(sys.argv[1]), sys.argv[2] == "True"
index = Index(Space("euclidean", None, 1.0, np.ones(10), 10), np.tile(np.arange(float(rows)), (10, 1)))
def check():
    assert sorted(row for part in index.nearest(np.full((20, 10), 7.2), 2) for row in part.rows) == [7] * 20 + [8] * 20
    assert len(next(index.nearest(np.zeros((1, 10)), sys.maxsize, max_distance=4)).rows) == 2
check()
if compiling.is_ready():
    print("at once")
elif patient and compiling.wait():
    check()
    from site_agent.search.pruning import search
    print("later, from", "a child" if search.stats.cache_hits else "a thread")
else:
    print("not yet" if "numba.core" in sys.modules else "never")
"""
DENY_WRITE_EXECUTE = """
import ctypes, sys
if sys.platform != "linux" or ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):  # PR_SET_MDWE, as systemd does
    sys.exit(77)
"""
LIST_CHILDREN = """
import atexit, psutil
atexit.register(lambda: print("children:", psutil.Process().children()))  # first in, so last to run
"""


def search(rows, before="", wrapper=(), patient=True, **environment):
    command = [*wrapper, sys.executable, "-c", before + SEARCH, str(rows), str(patient)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("this system cannot set up the restriction")
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), done.stderr


def test_a_small_table_never_loads_the_compiler():
    assert search(3000, patient=False) == ("never", "")


def test_without_executable_memory_numpy_searches_and_the_log_says_why():
    result, log = search(20_000, DENY_WRITE_EXECUTE)
    assert result == "never"
    assert "NumPy alone" in log and "MemoryDenyWriteExecute" in log


def test_so_it_does_if_numba_does_not_load():
    result, log = search(20_000, "import sys; sys.modules['numba'] = None")
    assert result == "never" and "Numba does not load" in log


@pytest.mark.slow
def test_an_index_answers_before_its_kernels_are_compiled_and_leaves_no_child_behind(tmp_path):
    result, log = search(20_000, LIST_CHILDREN, patient=False, NUMBA_CACHE_DIR=str(tmp_path))
    assert (result.splitlines(), log) == (["not yet", "children: []"], "")


@pytest.mark.slow
@pytest.mark.parametrize(
    "ready", ["at once", "later, from a child", "later, from a thread"], ids=["installed", "a temporary folder", "none"]
)
def test_the_kernels_are_ready_under_a_read_only_root(ready, tmp_path):
    unshare = ["unshare", "--mount", "--map-root-user"]
    if not shutil.which("unshare") or subprocess.run([*unshare, "true"], capture_output=True).returncode:
        pytest.skip("no mount namespace can be made")
    script = 'for m in $(findmnt -rno TARGET); do mount -o remount,bind,ro "$m" 2>/dev/null; done; '
    installed = Path(compiling.__file__).with_name("kernels") / "__pycache__"
    assert search(20_000, NUMBA_CACHE_DIR="")[0] != "never"  # as building an image does
    if ready == "later, from a child":
        script += f"mount -t tmpfs -o ro none {shlex.quote(str(installed))} || exit 77; "
    if ready != "later, from a thread":
        script += 'mount --bind "$TMPDIR" "$TMPDIR" && mount -o remount,bind,rw "$TMPDIR" || exit 77; '
    script += '[ -w . ] || [ -w "$HOME" ] && exit 77; exec "$@"'
    result = search(20_000, wrapper=[*unshare, "sh", "-c", script, "sh"], NUMBA_CACHE_DIR="", TMPDIR=str(tmp_path))
    assert result == (ready, "")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_second_start_loads_the_cache_and_a_damaged_one_is_replaced(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert search(20_000, **cache) == ("later, from a child", "")
    assert search(20_000, **cache) == ("at once", "")
    [code] = tmp_path.rglob("*score_stretch*.nbc")
    whole = code.read_bytes()
    code.write_bytes(whole[:2000] + bytes(400) + whole[2400:])  # it still unpickles, and would crash when it is run
    assert search(20_000, patient=False, **cache) == ("not yet", "")
