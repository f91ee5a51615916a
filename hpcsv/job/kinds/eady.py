"""`kind = "eady"`."""

from dataclasses import dataclass

from hpcsv.core.parallel import Comm
from hpcsv.models.eady import Eady


@dataclass(frozen=True)
class Settings:
    """The Eady model is that of its paper, and has no keys."""


def build(settings: Settings, comm: Comm) -> Eady:
    return Eady(comm)
