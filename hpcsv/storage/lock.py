"""One job at a time in an output folder."""

import errno
import fcntl
import os
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from hpcsv.core.errors import InputError
from hpcsv.core.parallel import Comm, on_root, tell
from hpcsv.storage.disk import disk_errors, remove_unfinished

_PATIENCE = 2.0  # seconds; the ranks of a killed mpirun outlive it for about one


@contextmanager
def locked(comm: Comm, folder: Path) -> Iterator[None]:
    """Make the folder and hold its lock. The system frees it when rank 0 ends, however that happens."""
    with ExitStack() as held:

        def acquire() -> None:
            with disk_errors(folder):
                folder.mkdir(parents=True, exist_ok=True)
                descriptor = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
                held.callback(os.close, descriptor)
                if not _take(descriptor, folder):
                    tell(
                        comm, f"warning: the file system of {folder} has no locks, so never run two jobs on it at once"
                    )
                    return
                remove_unfinished(folder)
            with suppress(OSError):
                os.pwrite(descriptor, f"process {os.getpid()} on {socket.gethostname()}".ljust(100).encode(), 0)

        on_root(comm, acquire)
        yield


def _take(descriptor: int, folder: Path) -> bool:
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                return False
        if time.monotonic() > deadline:
            holder = os.pread(descriptor, 100, 0).decode(errors="replace").strip() or "unknown process"
            raise InputError(f"another job ({holder}) is using {folder}: wait for it to end, or choose another output")
        time.sleep(0.05)
