"""OUTPUT/STAGE.checkpoint/: a solve's journals, as segments that are written once and never changed.

A segment holds only the entries since the one before, so saving costs the same however long the solve
has run. Its name carries its CRC-32, which is tested before HDF5 gets to parse a damaged file.
"""

import json
import re
import shutil
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcsv.core.layout import Array
from hpcsv.core.parallel import Comm, on_root, tell
from hpcsv.singular.journal import Journal
from hpcsv.storage.disk import disk_errors
from hpcsv.storage.files import opened, read_rows, write_hdf5

_SEGMENT = re.compile(r"(?P<number>\d{6,})-(?P<integrations>\d+)-(?P<crc>[0-9a-f]{8})\.h5")


@dataclass(frozen=True)
class Origin:
    """What a checkpoint's journals belong to. Every segment repeats it."""

    problem: dict[str, Any]
    deflated: int
    """The leading delivered vectors that the solve runs beside, their own journal being gone."""
    earlier_integrations: int
    """What the stage had cost before these journals began."""


def checkpoint_path(output: Path, stage: str) -> Path:
    return output / f"{stage}.checkpoint"


def _segments(folder: Path) -> list[re.Match[str]]:
    try:
        names = [path.name for path in folder.iterdir()]
    except FileNotFoundError:
        return []
    return sorted(filter(None, map(_SEGMENT.fullmatch, names)), key=lambda segment: int(segment["number"]))


def stored_integrations(folder: Path) -> int:
    """The stage's total at its last save. For one rank, and safe while a job runs."""
    segments = _segments(folder)
    return int(segments[-1]["integrations"]) if segments else 0


def _crc(path: Path) -> str:
    crc = 0
    with open(path, "rb") as file:
        while chunk := file.read(1 << 22):
            crc = zlib.crc32(chunk, crc)
    return f"{crc:08x}"


class Checkpoint:
    """The saved work of one stage. Opening it sets damaged segments aside. All calls are collective."""

    def __init__(self, comm: Comm, folder: Path) -> None:
        self._comm, self._folder = comm, folder
        self._saved: dict[str, int] = {}
        self._paths, self._next, self.origin, self.history = on_root(comm, self._survey)

    def _survey(self) -> tuple[list[Path], int, Origin | None, Array]:
        paths, origin, history = [], None, [np.empty((0, 3))]
        with disk_errors(self._folder):
            segments = _segments(self._folder)
            for segment in segments:
                path = self._folder / segment.string
                if _crc(path) == segment["crc"]:
                    paths.append(path)
                    continue
                path.rename(path.with_suffix(".damaged"))
                tell(self._comm, f"warning: checkpoint {path} is damaged: it is set aside, and its work is done again")
        for path in paths:
            with opened(path) as file:
                origin = Origin(**json.loads(file.attrs["origin"]))
                history.append(file["history"][()])
        return paths, int(segments[-1]["number"]) + 1 if segments else 0, origin, np.vstack(history)

    def restore(self, journals: Mapping[str, Journal]) -> None:
        def names_in(path: Path) -> list[str]:
            with opened(path) as file:
                return [name for name in journals if name in file]

        for path, names in on_root(self._comm, lambda: [(each, names_in(each)) for each in self._paths]):
            for name in names:
                layouts = journals[name].layouts
                journals[name].extend({part: read_rows(path, f"{name}/{part}", layouts[part]) for part in layouts})
        self._saved = {name: len(journal) for name, journal in journals.items()}

    def save(self, origin: Origin, journals: Mapping[str, Journal], integrations: int, history: Array) -> None:
        """Add the entries that are new since the last save, and the new rows of the convergence history."""
        rows = {
            f"{name}/{part}": (layout, journal.rows(part)[self._saved[name] :])
            for name, journal in journals.items()
            if len(journal) > self._saved[name]
            for part, layout in journal.layouts.items()
        }
        if not rows:
            return
        stem = f"{self._next:06d}-{integrations}"
        write_hdf5(
            self._comm,
            self._folder / stem,
            {"origin": json.dumps(asdict(origin))},
            {"history": history},
            rows,
            rename=lambda written: self._folder / f"{stem}-{_crc(written)}.h5",
        )
        self._next += 1
        self._saved = {name: len(journal) for name, journal in journals.items()}


def remove_checkpoint(folder: Path) -> int:
    """Delete a checkpoint and return the bytes freed. For one rank."""
    if not folder.exists():
        return 0
    with disk_errors(folder):
        size = sum(path.stat().st_size for path in folder.iterdir())
        shutil.rmtree(folder)
    return size
