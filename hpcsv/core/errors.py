"""Errors that a user can act on. Each is raised alike on all ranks of a communicator."""

from collections.abc import Iterable
from difflib import get_close_matches


class HpcsvError(Exception):
    """A failure whose message names the cause and the mend. Commands print it without a traceback."""

    exit_status = 1


class ComputationError(HpcsvError):
    """The input was sound, but the computation or its storage failed."""


class InputError(HpcsvError, ValueError):
    """A job, file or argument that cannot be used as it is."""

    exit_status = 2


class Stopped(HpcsvError):
    """A signal or the wall time ended the run early, with its work saved."""

    exit_status = 75


def suggest(word: str, known: Iterable[str]) -> str:
    """The mend for a misspelt name: the nearest known one, else all of them."""
    names = list(known)
    nearest = get_close_matches(word.lower(), names, n=1, cutoff=0.55)
    return f"did you mean '{nearest[0]}'?" if nearest else f"use one of: {', '.join(names)}"
