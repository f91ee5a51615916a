"""Starting PETSc and SLEPc, and timing work as PETSc log events."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

import mpi4py.MPI  # noqa: F401  (MPI must start before PETSc, so that it ends after it)

from hpcsv.core.errors import ComputationError


def start(options: Sequence[str] = ()) -> None:
    """Start PETSc and SLEPc with command-line options, unless the program already has."""
    # PETSc's own handler would turn the scheduler's SIGTERM into a crash.
    arguments = ["hpcsv", "-no_signal_handler", *options]
    for package, module in (("petsc4py", "PETSc"), ("slepc4py", "SLEPc")):
        try:
            if f"{package}.{module}" not in sys.modules:
                import_module(package).init(arguments)
        except (ImportError, ValueError) as error:  # the latter from a NumPy that it was not compiled for
            raise ComputationError(
                f"{package} does not load ({error}): see 'When something fails' in docs/install.md"
            ) from None


@cache
def libraries() -> tuple[Any, Any]:
    """The modules PETSc and SLEPc, started on first use so that commands without a solve stay quick."""
    start()
    from petsc4py import PETSc
    from slepc4py import SLEPc

    return PETSc, SLEPc


@cache
def _event(name: str) -> Any:
    return libraries()[0].Log.Event(name)


@contextmanager
def log_event(name: str) -> Iterator[None]:
    """Count the block under `name` in `-log_view`. All ranks must meet new names in the same order."""
    if "petsc4py.PETSc" not in sys.modules:  # no log is kept, and starting one would need all ranks
        yield
        return
    event = _event(name)
    event.begin()
    try:
        yield
    finally:
        event.end()
