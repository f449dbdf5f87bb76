"""Released versions, installed from git history, each in an environment of its own."""

import subprocess
import sys
import sysconfig

from tests.support.harness import ROOT, environment

RELEASES = ["0752b39", "7cbcf59", "255c09e"]


class Release:
    def __init__(self, commit, folder):
        self._programs, source = folder / "venv" / "bin", folder / "source"
        source.mkdir()
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=source, check=True)
        subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder / "venv"], check=True)
        # It borrows the libraries that are installed here, so pip fetches only those that the release pins otherwise.
        (packages,) = (folder / "venv").glob("lib/python*/site-packages")
        (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
        self.run("python", "-m", "pip", "install", "--constraint", "constraints.txt", ".[private,sklearn]", cwd=source)
        where = self.run("python", "-c", "import site_agent; print(site_agent.__file__)", cwd=folder).stdout
        assert where.startswith(str(packages)), where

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
