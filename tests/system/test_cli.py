"""The commands as people meet them: set-up, the demo, help, and mistakes."""

import json
import signal
import socket
import stat
import subprocess
import sys
import tomllib
from importlib import metadata

import psutil
import pytest
import tomli_w
import typer.main

from coordinator.cli import app as coordinator_app
from coordinator.setup import demo
from fedknn.addresses import split_address
from site_agent.cli import app as site_app
from tests.support import clinic, harness
from tests.support.harness import Trial, eventually, run
from tests.support.proxies import ConnectProxy

TABLES = clinic.tables("north", "south")


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    with Trial(tmp_path_factory.mktemp("cli"), clinic.SCHEMA, TABLES) as trial:
        (trial.folder / "q.json").write_text(json.dumps(clinic.POINT))
        (trial.folder / "broken.json").write_text('{"x": 1,')
        (trial.folder / "typo.json").write_text('{"x": 1, "y": 2, "wart": "a"}')
        yield trial.start()


def test_query_prints_the_prediction_votes_neighbours_and_disclosure(trial):
    done = trial.run("query", "--point", "q.json", "--k", 3)
    lines = [line for line in done.stdout.splitlines() if line]
    assert ": the chance of “" in lines[0] and lines[1].startswith("The 95% interval")
    assert [line.split()[0] for line in lines[2:]] == [
        "Prediction:",
        "Votes:",
        "#",
        "1",
        "2",
        "3",
        "Disclosed:",
        "Unadjusted:",
    ]
    assert done.stderr == "" and "\x1b" not in done.stdout


def test_explain_shows_each_round(trial):
    asking = ("query", "--point", "q.json", "--k", 9, "--explain")
    result = json.loads(trial.run(*asking, "--json").stdout)
    assert len(result["rounds"]) == result["cost"]["round_trips"] and list(result["rounds"][0]) == list(TABLES)
    assert sum(each["winners"] for each in result["rounds"][-1].values()) == 9
    assert "a count up to" in trial.run(*asking, "--strategy", "paper").stdout


def test_the_environment_stands_in_for_flags(trial, tmp_path):
    env = {"FEDKNN_CONFIG": str(trial.config), "FEDKNN_K": "4"}
    done = run("coordinator", "query", "--point", trial.folder / "q.json", "--json", cwd=tmp_path, env=env)
    assert len(json.loads(done.stdout)["neighbors"]) == 4


def test_a_closed_pipe_is_no_error_to_read(trial):
    command = harness.command("coordinator", "query", "--point", "q.json")
    with subprocess.Popen(command, cwd=trial.folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""


def test_a_full_disk_gets_one_line(trial):
    command = harness.command("coordinator", "query", "--point", "q.json")
    with open("/dev/full", "w") as full:
        done = subprocess.run(command, cwd=trial.folder, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (1, "Error: [Errno 28] No space left on device.\n")


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("--point absent.json", 2, "absent.json"),
        ("--point broken.json", 2, "not valid JSON"),
        ("--point typo.json", 2, "'ward' is absent (it has 'wart')"),
        ("--point q.json --k 0", 2, "k must be"),
        ("--point q.json --config absent.toml", 2, "coordinator init"),
        ("--point q.json --strategy best", 2, "ranks, paper, gather"),
        ("--point q.json --k 1001", 3, "Site north refused"),
    ],
)
def test_a_mistake_in_a_query_gets_one_line(trial, arguments, status, cause):
    done = trial.run("query", *arguments.split(), status=status)
    assert done.stdout == "" and cause in done.stderr and done.stderr.count("\n") == 1


def test_a_mistake_at_a_site_gets_one_line(trial):
    site = trial["north"]
    (site.folder / "other.csv").write_text("patient,x,why,ward,outcome\n1,1,1,a,ill\n")
    elsewhere = ("--listen", f"127.0.0.1:{harness.own_port()}")
    for arguments, cause in [
        ((), "Address already in use"),
        (("--data", "absent.csv", *elsewhere), "absent.csv"),
        (("--data", "other.csv", *elsewhere), "'y'"),
    ]:
        done = site.run("serve", *arguments, status=2)
        assert cause in done.stderr and done.stderr.count("\n") == 1


def test_status_shows_latency_and_a_different_schema_stops_a_query(trial):
    assert all(each["latency_ms"] > 0 for each in json.loads(trial.run("status", "--json").stdout))
    site = trial["south"]
    (site.folder / "schema.toml").write_text(tomli_w.dumps(clinic.SCHEMA | {"metric": "manhattan"}))
    assert site.reload()
    try:
        assert "south (different schema)" in trial.run("status", status=2).stderr
        assert "Site south cannot take part" in trial.run("query", "--point", "q.json", status=2).stderr
    finally:
        (site.folder / "schema.toml").write_text(tomli_w.dumps(clinic.SCHEMA))
        assert site.reload()


def test_something_else_at_a_site_s_address_is_a_site_that_is_down(trial, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as mute, Trial(tmp_path, clinic.SCHEMA, {"mute": []}) as other:
        address = f"127.0.0.1:{mute.getsockname()[1]}"
        harness.edit_toml(other.config, lambda config: config["sites"]["mute"].update(address=address))
        done = other.run("query", "--point", trial.folder / "q.json", "--timeout", 1, status=4)
    assert "Site mute is unavailable" in done.stderr


def test_init_keeps_keys_private_and_overwrites_nothing(trial, tmp_path):
    init = ("init", "fed", "--schema", trial.folder / "schema.toml", "--site", "a=127.0.0.1:7001", "--site", "b")
    assert "dials out to a hub" in run("coordinator", *init, cwd=tmp_path, status=2).stderr
    assert not list(tmp_path.iterdir())
    init += ("--hub", "h=127.0.0.1:7100", "--analyst", "ana")
    run("coordinator", *init, cwd=tmp_path)
    made = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    secrets = [path for path in made if path.suffix in (".key", ".secret", ".sqlite")]
    assert len(secrets) == 10 and {stat.S_IMODE(path.stat().st_mode) for path in secrets} == {0o600}
    for expected in ("federation", "sites/a/site", "sites/b/site", "hubs/h/federation", "analysts/ana/federation"):
        assert tmp_path / "fed" / f"{expected}.toml" in made
    assert "never overwritten" in run("coordinator", *init, cwd=tmp_path, status=2).stderr
    assert made == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


def test_a_number_label_gives_the_mean(tmp_path):
    schema = {"label": {"name": "y", "kind": "number"}, "features": {"x": {"kind": "number"}}}
    tables = {"a": [{"x": 0, "y": 1.0}, {"x": 9, "y": 50.0}], "b": [{"x": 1, "y": 4.0}]}
    with Trial(tmp_path, schema, tables) as trial:
        done = trial.start().run("query", "--point", "-", "--k", 2, "--json", input="[0]")
    assert json.loads(done.stdout)["prediction"] == 2.5


@pytest.mark.slow
def test_the_demo_equals_pooled_search_and_leaves_nothing(tmp_path):
    done = run("coordinator", "demo", cwd=tmp_path, env={"TMPDIR": str(tmp_path)})
    assert "Prediction:" in done.stdout and "equal" in done.stdout and "synthetic" in done.stderr
    assert done.stdout.count("Prediction: disease") == 3 and "From a synopsis" in done.stdout
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can reserve a port for another process")
def test_the_demo_s_ports_are_never_free_while_its_agents_start():
    held = []

    def knock(folder):
        for name, site in tomllib.loads((folder / "federation.toml").read_text())["sites"].items():
            with socket.socket() as stranger, pytest.raises(OSError, match="already in use"):
                stranger.bind(split_address(site["address"]))
            held.append(name)

    with demo.running(knock):
        assert len(held) == 3


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_interrupting_the_demo_stops_its_agents(tmp_path, number):
    with subprocess.Popen(
        harness.command("coordinator", "demo"),
        stderr=subprocess.PIPE,
        env=harness.environment(TMPDIR=str(tmp_path)),
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        eventually(lambda: len(psutil.Process(process.pid).children()) == 3)
        agents = psutil.Process(process.pid).children()
        process.send_signal(number)
        assert b"Traceback" not in process.stderr.read()
    assert process.returncode == 128 + number and not any(agent.is_running() for agent in agents)


@pytest.mark.parametrize("program", ["coordinator", "site-agent"])
def test_version_help_and_completion(program, tmp_path):
    assert run(program, "--version", cwd=tmp_path).stdout == f"fedknn {metadata.version('fedknn')}\n"
    assert "Examples:" in run(program, "--help", cwd=tmp_path).stdout
    asking = {f"_{program.upper().replace('-', '_')}_COMPLETE": "complete_bash", "COMP_CWORD": "1"}
    assert run(program, cwd=tmp_path, env=asking | {"COMP_WORDS": f"{program} ser"}).stdout.split() == ["serve"]


def test_the_manual_names_every_command_flag_and_variable():
    manual = "".join(page.read_text() for page in (harness.ROOT / "docs").glob("*.md"))

    def words(command):
        for option in command.params:
            yield from (name for name in option.opts if name.startswith("--"))
            yield option.envvar or ""
        for name, inner in getattr(command, "commands", {}).items():
            yield from (name, *words(inner))

    every = {word for app in (coordinator_app, site_app) for word in words(typer.main.get_command(app))}
    assert "--min-sites" in every and not {word for word in every if word not in manual}


def test_a_proxy_in_the_environment_is_ignored(trial):
    with ConnectProxy() as proxy:
        env = dict.fromkeys(["http_proxy", "https_proxy", "grpc_proxy"], f"http://{proxy.address}")
        trial.run("query", "--point", "q.json", env=env | {"no_proxy": "", "no_grpc_proxy": ""})
    assert proxy.targets == []
