"""A Linux network namespace that has only loopback.

Prism, Beam's Java services and Beam's Python worker pool listen on every interface, run any code
they are sent, and have no setting for either. So engines start only where loopback is the only
interface, which also keeps them from downloading anything.
"""

import fcntl
import os
import shutil
import socket
import struct
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from typing import NoReturn

from engines.errors import EngineError

LOOPBACK = "127.0.0.1"

# From netdevice(7).
_GET_FLAGS = 0x8913
_SET_FLAGS = 0x8914
_UP = 0x1
_INTERFACE_REQUEST = struct.Struct("16sH22x")


def exec_isolated(command: Sequence[str]) -> NoReturn:
    """Replace this process with `command`, in a new namespace."""
    if shutil.which("unshare") is None:
        raise EngineError("engines need Linux and its unshare command. Install util-linux.")
    privilege = [] if os.geteuid() == 0 else ["--map-root-user"]
    enter = [sys.executable, "-m", __name__]
    os.execvp("unshare", ["unshare", *privilege, "--net", "--uts", *enter, *command])


def require_isolation() -> None:
    """Raise unless loopback is the only interface that is up."""
    exposed = [name for _, name in socket.if_nameindex() if name != "lo" and _is_up(name)]
    if exposed:
        raise EngineError(
            f"an engine would be open to anyone on {', '.join(exposed)}. "
            "Run this command as: python -m engines run COMMAND..."
        )


def free_ports(count: int) -> list[int]:
    """Distinct ports that nothing listens on now."""
    with ExitStack() as held:
        sockets = [held.enter_context(socket.create_server((LOOPBACK, 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in sockets]


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


def _is_up(interface: str) -> bool:
    return bool(_exchange_flags(_GET_FLAGS, interface) & _UP)


def _exchange_flags(operation: int, interface: str, flags: int = 0) -> int:
    with socket.socket() as control:
        reply = fcntl.ioctl(control, operation, _INTERFACE_REQUEST.pack(interface.encode(), flags))
    return int(_INTERFACE_REQUEST.unpack(reply)[1])


def _prepare_namespace_and_exec(command: Sequence[str]) -> NoReturn:
    require_isolation()
    _exchange_flags(_SET_FLAGS, "lo", _UP)
    # Java looks up the machine's own name, and there is no DNS in here.
    socket.sethostname("localhost")
    try:
        os.execvp(command[0], list(command))
    except OSError as error:
        sys.exit(f"cannot run {command[0]}: {error.strerror}")


if __name__ == "__main__":
    _prepare_namespace_and_exec(sys.argv[1:])
