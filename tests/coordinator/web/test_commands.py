"""`coordinator web` and `coordinator demo --web` as processes, and the manual's examples."""

import json
import shutil
import subprocess
import sys

import psutil
import pytest

from coordinator.setup import synthetic
from tests.coordinator.web.serving import POINT, command
from tests.support.harness import ROOT, environment
from tests.support.manual import blocks, run_page
from tests.support.pair import call

PAGE = ROOT / "docs/web.md"
MORE_R = """
numbered <- transform(patients[1, ], mrn = 1234567890123456)
cat(fedknn("predict", points = numbered, id_column = "mrn")$mrn, "\\n")
write.csv(patients, "t.csv", row.names = FALSE)
cat(fedknn("predict", table = base64_enc(readBin("t.csv", "raw", 1e4)), id_column = "mrn")$mrn, "\\n")
curl_fetch_memory <- function(...) list(status_code = 403, content = charToRaw(
  '{"error": "Half done", "results": [{"prediction": "a", "votes": {"a": 1}}, {"votes": {"b": 1}}]}'))
with(fedknn("predict"), cat(prediction[1], votes$b[1], "\\n"))
"""


def test_the_extra_is_named_when_it_is_missing(study, monkeypatch):
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    for arguments in (["web"], ["demo", "--web"]):
        assert "pip install '.[web]'" in call("coordinator", *arguments, cwd=study.folder, status=2).stderr


@pytest.mark.slow
def test_the_server_listens_on_loopback_and_logs_neither_points_nor_a_chosen_token(study):
    with command("web", cwd=study.folder, FEDKNN_WEB_TOKEN="my-own-token") as api:
        listening = [each.laddr for each in psutil.Process(api.process.pid).net_connections() if not each.raddr]
        api("/?token=my-own-token", status=303)
        api("/v1/query", {"point": POINT | {"age": 31337}}, status=400)
        api("/v1/query", {"point": POINT | {"pressure": 31337}, "timeout": 0.3}, status=503)
        api("/v1/schema?age=31337", status=400)
    assert listening == [("127.0.0.1", api.port)] and "my-own-token" not in api.link
    assert len(api.output.splitlines()) == 1 and "Open this link" in api.output
    assert "default: 127.0.0.1:8750]" in " ".join(call("coordinator", "web", "-h", cwd=study.folder).stdout.split())


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("Rscript") and shutil.which("curl")), reason="needs R and curl")
def test_the_manual_s_examples_ask_the_demo(tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    with command("demo", "--web", cwd=tmp_path, TMPDIR=str(scratch)) as api:
        agents, token = psutil.Process(api.process.pid).children(), {"FEDKNN_WEB_TOKEN": api.token}
        result = api("/v1/query", {"point": synthetic.POINT, "k": 50}).json
        assert result["adjusted"] and result["shares"]["disease"] != result["votes"]["disease"] / 50
        assert json.loads(run_page(PAGE, tmp_path, {"8750": api.port}, token)) == result
        (script,) = [text.replace("8750", str(api.port)) for language, text in blocks(PAGE) if language == "r"]
        (tmp_path / "ask.R").write_text(script + MORE_R)
        done = subprocess.run(["Rscript", "ask.R"], cwd=tmp_path, env=environment(**token), capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        first, second, third, by_number, by_file, refused = done.stdout.decode().splitlines()
        assert first.split() == [result["prediction"], str(result["votes"]["disease"])]
        old = api("/v1/query", {"point": synthetic.POINT, "k": 5}).json["votes"]["disease"]
        assert second.split() == ["9007199254740993", "0042", str(old), "0"]
        assert by_number.split() == ["1234567890123456"] and by_file.split() == ["9007199254740993", "0042"]
        assert refused.split() == ["a", "0"] and b"Half done" in done.stderr
        assert third.split() == ["north", "south", "east"]
    assert "equal those of a search over the pooled rows" in api.output and "Traceback" not in api.output
    assert "\\n" not in api.output
    assert len(agents) == 3 and not any(agent.is_running() for agent in agents) and not list(scratch.iterdir())
