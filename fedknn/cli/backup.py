"""`backup` and `restore`, for any member."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedknn.cli import example, group, note, warn
from fedknn.cli.flags import Config
from fedknn.errors import FedknnError

if TYPE_CHECKING:
    from fedknn.access.backup import Kind


def commands(program: str, default: Path, kind: Callable[[], "Kind"], afterwards: str = "") -> typer.Typer:
    app = group("")

    @app.command(epilog=example(f"{program} backup /backups/2027-01-31.fedknn"))
    def backup(
        file: Annotated[Path, typer.Argument(help="The new backup. Nothing is overwritten.")], config: Config = default
    ) -> None:
        """Write configuration, keys and log to one consistent file. The server may go on running."""
        from fedknn.access import backup

        manifest, absent = backup.write(kind(), config, file)
        for path in absent:
            warn(f"the archive {path} has been moved, so it is not in the backup.")
        note(f"Wrote {file}. It is not encrypted, and holds the private key and the log, so guard it as you do those.")
        if manifest.damage:
            raise FedknnError(f"The state does not verify, and nor will its copy. {manifest.damage}")

    @app.command(epilog=example(f"{program} restore /backups/2027-01-31.fedknn --to /srv/fedknn"))
    def restore(
        file: Annotated[Path, typer.Argument(help="A file that `backup` wrote.")],
        to: Annotated[Path, typer.Option(metavar="DIR", help="Where to put it. Nothing is overwritten.")],
    ) -> None:
        """Check a backup and bring its member back. Never run the old folder again."""
        from fedknn.access import backup, storage

        manifest, head = backup.restore(kind(), file, to)
        note(f"Restored {to} as it was at {manifest.time}. Repeat any later change of rules.")
        note("Later revocations are lost too. Before you start it, run `cert install` on each CA's current lists.")
        if "state.sqlite" in manifest.files:
            note(f"What was logged and charged since then is lost. {afterwards}".rstrip())
            warn(storage.network_warning(to / "state.sqlite"))
        if manifest.damage:
            warn(f"the state did not verify when it was backed up. {manifest.damage}")
        if head is not None:
            note("The log verifies, up to this head:")
            print(head)

    return app
