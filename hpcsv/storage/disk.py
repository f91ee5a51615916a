"""Writing files so that a kill or a full disk never harms what is already there."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hpcsv.core.errors import ComputationError, HpcsvError, InputError

_UNFINISHED = ".unfinished"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NOT_ALLOWED = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EEXIST, errno.EISDIR, errno.ENAMETOOLONG)


def writing_error(path: Path, error: OSError) -> HpcsvError:
    cause = os.strerror(error.errno) if error.errno else str(error)
    if error.errno in _NOT_ALLOWED:
        return InputError(f"cannot write {path}: {cause}. Choose an output folder that you may write to")
    mend = "The disk or quota is full: free some space" if error.errno in _NO_ROOM else "Check the file system"
    return ComputationError(f"cannot write {path}: {cause}. {mend} and run again; what was stored before is unharmed")


@contextmanager
def disk_errors(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into a clear message."""
    try:
        yield
    except OSError as error:
        raise writing_error(path, error) from None


def temporary_beside(path: Path) -> Path:
    """A fresh name in the same folder. MPI-IO keys its semaphores by name, so a killed job's must not recur."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f".{secrets.token_hex(6)}{_UNFINISHED}")


def reserve(path: Path, size: int) -> None:
    """Claim the space first, because HDF5 and MPI-IO do not recover from running out of it."""
    with open(path, "ab") as file:
        try:
            os.posix_fallocate(file.fileno(), 0, size)
        except AttributeError:
            return
        except OSError as error:
            if error.errno in _NO_ROOM:
                raise


def publish(temporary: Path, path: Path) -> None:
    """Flush a finished file to disk and give it its name."""
    _flush(temporary)
    os.replace(temporary, path)
    with suppress(OSError):  # some file systems cannot flush a folder
        _flush(path.parent)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path, durable: bool = True) -> Iterator[Path]:
    """A temporary path that takes the place of `path` if the block succeeds. For one rank."""
    with disk_errors(path):
        temporary = temporary_beside(path)
        try:
            yield temporary
            (publish if durable else os.replace)(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)


def remove_unfinished(folder: Path) -> None:
    """Delete what a killed job was writing. Only for the holder of the folder's lock."""
    for pattern in (f".*{_UNFINISHED}", f"*.checkpoint/.*{_UNFINISHED}"):
        for path in folder.glob(pattern):
            path.unlink(missing_ok=True)
