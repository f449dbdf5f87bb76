"""Running under systemd: the unit, and the word that a server is ready."""

import os
import socket
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from fedknn.errors import InputError

# MemoryDenyWriteExecute is left out because a site compiles its search as it starts, and ProcSubset because
# libraries read /proc/cpuinfo. TMPDIR lies outside the private /tmp so that `health` and `status` find the sockets.
# Homes stay readable, since they may hold the table, or PostgreSQL's ~/.pgpass and ~/.postgresql/root.crt.
_UNIT = """\
[Unit]
Description=fedknn {kind} {name}
Wants=network-online.target
After=network-online.target

[Service]
Type=notify
User={user}
WorkingDirectory={folder}
ExecStart={command}
ExecReload=/bin/kill -HUP $MAINPID
Restart=on-failure
RestartSec=5
TimeoutStartSec=30min
TimeoutStopSec=45
KillMode=mixed
RuntimeDirectory=fedknn-{kind}-{name}
RuntimeDirectoryMode=0700
Environment=TMPDIR=%t/fedknn-{kind}-{name}
CacheDirectory=fedknn-{kind}-{name}
CacheDirectoryMode=0700
Environment=NUMBA_CACHE_DIR=%C/fedknn-{kind}-{name}
UMask=0077
LimitCORE=0

ProtectSystem=strict
ReadWritePaths={writable}
ProtectHome=read-only
PrivateTmp=yes
PrivateDevices=yes
NoNewPrivileges=yes
{privileges}
RemoveIPC=yes
LockPersonality=yes
ProtectClock=yes
ProtectControlGroups=yes
ProtectHostname=yes
ProtectKernelLogs=yes
ProtectKernelModules=yes
ProtectKernelTunables=yes
ProtectProc=invisible
RestrictAddressFamilies=AF_INET AF_INET6 AF_UNIX AF_NETLINK
RestrictNamespaces=yes
RestrictRealtime=yes
RestrictSUIDSGID=yes
SystemCallArchitectures=native
SystemCallFilter=@system-service
SystemCallFilter=~@privileged
SystemCallErrorNumber=EPERM

[Install]
WantedBy=multi-user.target
"""


# Under PrivateUsers a capability would not count for the host's network.
_LOW_PORT = "CapabilityBoundingSet=CAP_NET_BIND_SERVICE\nAmbientCapabilities=CAP_NET_BIND_SERVICE"


def unit(
    kind: str, name: str, user: str, command: Sequence[str], folder: Path, state: Path, ports: Sequence[int]
) -> str:
    """A unit that runs `command` in `folder`, and lets it write only beside `state`."""
    words = [*command, str(folder), str(state)]
    if not all(word.isprintable() for word in words) or not user.replace("-", "_").isidentifier():
        raise InputError("A unit cannot hold that user's name, or a path with a control character.")
    return _UNIT.format(
        kind=kind,
        name=name,
        user=user,
        folder=str(folder).replace("%", "%%"),
        command=" ".join(_quoted(word).replace("$", "$$") for word in command),
        writable=_quoted(str(state.parent)),
        privileges=_LOW_PORT if any(port < 1024 for port in ports) else "PrivateUsers=yes\nCapabilityBoundingSet=",
    )


def notify(message: str) -> None:
    """As sd_notify(3) describes. Without systemd it does nothing."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.setblocking(False)
            manager.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)


def _quoted(word: str) -> str:
    escaped = word.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%")
    return f'"{escaped}"' if set(word) & set(" '\"\\;") else escaped
