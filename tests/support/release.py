"""Released versions, installed from git history, each in an environment of its own."""

import subprocess
import sys

from tests.support.harness import ROOT, environment

RELEASES = ["0752b39", "7cbcf59"]


class Release:
    def __init__(self, commit, folder):
        self._programs, source = folder / "venv" / "bin", folder / "source"
        source.mkdir()
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=source, check=True)
        subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
        self.run("pip", "install", "--no-compile", "--constraint", "constraints.txt", ".[private,sklearn]", cwd=source)

    def run(self, program, *arguments, cwd, status=0):
        """One of the release's own programs, such as `coordinator` or `python`."""
        command = [self._programs / program, *map(str, arguments)]
        done = subprocess.run(command, cwd=cwd, env=environment(PYTHONPATH=""), capture_output=True, text=True)
        assert done.returncode == status, done.stdout + done.stderr
        return done

    def serve(self, member):
        """Let the release run this site or hub, from its next start."""
        member.command = [self._programs / member.program, "serve"]
        member.environment["PYTHONPATH"] = ""

    def create(self, folder, schema, sites, hubs, analysts):
        """For `Trial`: every member's folder as the release's `coordinator init` writes it."""
        folder.mkdir(exist_ok=True)
        (folder / "schema.toml").write_bytes(schema)
        flags = [f"--site={name}={address}" if address else f"--site={name}" for name, address in sites.items()]
        flags += [f"--hub={name}={address}" for name, address in hubs.items()]
        flags += [f"--analyst={name}" for name in analysts]
        self.run("coordinator", "init", "--schema", "schema.toml", *flags, cwd=folder)
