"""A site in a network namespace that drops every inbound connection.

The hub and the analyst are in a second namespace, so the machine's own network is left alone.
"""

import json
import os
import shutil
import subprocess
import sys

import pytest

from tests.support import clinic, harness
from tests.support.clinic import pooled_votes
from tests.support.harness import Trial

HUB, SITE = "192.0.2.1", "192.0.2.2"
RULES = (
    "table inet wall { chain input { type filter hook input priority 0; policy drop; ct state established accept; }; }"
)


def inside(namespace, *command):
    return ["ip", "netns", "exec", namespace, *command]


@pytest.fixture
def namespaces():
    outside, walled = (f"fedknn-{name}-{os.getpid()}" for name in ("outside", "walled"))
    if not (shutil.which("ip") and shutil.which("nft")) or subprocess.call(["ip", "netns", "add", outside]):
        pytest.skip("network namespaces need root, iproute2 and nftables")
    try:
        for step in (
            f"netns add {walled}",
            f"-n {outside} link add wire type veth peer name wire netns {walled}",
            f"-n {outside} address add {HUB}/30 dev wire",
            f"-n {walled} address add {SITE}/30 dev wire",
            *(f"-n {name} link set {device} up" for name in (outside, walled) for device in ("wire", "lo")),
        ):
            subprocess.run(["ip", *step.split()], check=True)
        yield outside, walled
    finally:
        for name in (outside, walled):
            subprocess.call(["ip", "netns", "delete", name])


@pytest.mark.slow
def test_a_site_that_accepts_no_connection_takes_part(tmp_path, namespaces):
    outside, walled = namespaces
    tables = clinic.tables("open", "walled")

    def knock():
        code = f"import socket; socket.create_connection(('{SITE}', 9), 1)"
        return subprocess.run(inside(outside, sys.executable, "-c", code), capture_output=True, text=True).stderr

    assert "refused" in knock()
    subprocess.run(inside(walled, "nft", RULES), check=True)
    assert "timed out" in knock()
    with Trial(tmp_path, clinic.SCHEMA, tables, hubs=["hub"], analysts=["ana"], dial_out=["walled"]) as trial:
        port = trial["hub"].address.split(":")[1]
        trial["hub"].command += ["--listen", f"0.0.0.0:{port}"]
        trial["walled"].edit(lambda site: site["hubs"]["hub"].update(address=f"{HUB}:{port}"))
        for name, member in trial.members.items():
            member.command = inside(walled if name == "walled" else outside, *member.command)
        trial.start()

        def ask(*arguments):
            command = inside(outside, *harness.command("coordinator", *arguments))
            return subprocess.check_output(command, cwd=trial.home("ana"), input=json.dumps(clinic.POINT), text=True)

        ask("status", "--wait", 60)
        result = json.loads(ask("query", "--point", "-", "--k", 25, "--json"))
        assert subprocess.check_output(inside(walled, "ss", "-Hltn")) == b""
    assert result["complete"] and result["votes"] == pooled_votes(clinic.POINT, 25, tables["open"] + tables["walled"])
