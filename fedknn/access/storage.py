"""Whether the state lies where SQLite can keep it."""

import re
from pathlib import Path

MOUNTS = Path("/proc/self/mounts")

_NETWORK = re.compile(
    r"nfs4?|cifs|smb3|smbfs|9p|afs|ceph|lustre|gpfs|beegfs|(fuse\.)?(glusterfs|sshfs|s3fs|gcsfuse|rclone|ceph-fuse)"
)


def network_warning(state: Path) -> str | None:
    """SQLite's write-ahead log needs shared memory and locks that hold. This can only tell on Linux."""
    try:
        mounts = [line.split()[1:3] for line in MOUNTS.read_text(errors="surrogateescape").splitlines()]
    except OSError:
        return None
    kinds = {_unescaped(point): kind for point, kind in mounts}
    path = state.resolve()
    kind = next((kinds[point] for point in (path, *path.parents) if point in kinds), "")
    if not _NETWORK.fullmatch(kind):
        return None
    return (
        f"{state} is on a network file system ({kind}), where SQLite can corrupt the audit log and the privacy "
        "ledger. Stop the server, and move it to a local disk."
    )


def _unescaped(mount_point: str) -> Path:
    """Linux writes a space or a tab in a mount point as a backslash and three octal digits."""
    return Path(re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), mount_point))
