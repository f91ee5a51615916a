"""A table of observations, made or planned. Every rank holds all of it."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcsv.core.errors import InputError
from hpcsv.core.layout import Array

_TYPES: dict[str, Any] = {
    "lat": np.float64,
    "lon": np.float64,
    "pressure_hpa": np.float64,
    "variable": np.str_,
    "error": np.float64,
    "hours": np.float64,
    "value": np.float64,
    "family": np.str_,
    "time": "datetime64[s]",
}


class Observations:
    """One datum a row, in read-only columns. A single value given for a column stands for all rows."""

    lat: Array
    """Degrees north."""
    lon: Array
    """Degrees east, kept within [0, 360)."""
    pressure_hpa: Array
    """Ignored for a variable at the ground."""
    variable: Array
    """Names and units as in `hpcsv.core.grid.UNITS`, so z is a geopotential."""
    error: Array
    """The standard deviation of the error, in the variable's units. NaN asks for the default."""
    hours: Array
    """The time after the model's initial state."""
    value: Array
    """NaN where the observation is only planned."""
    family: Array
    """A label such as "radiosonde", for statistics by kind."""
    time: Array
    """The date and time in UTC, or NaT. Methods use `hours`; see `timed_from`."""

    def __init__(
        self,
        lat: Any,
        lon: Any,
        pressure_hpa: Any,
        variable: Any,
        error: Any = np.nan,
        hours: Any = 0.0,
        value: Any = np.nan,
        family: Any = "",
        time: Any = "NaT",
    ) -> None:
        given = (lat, lon, pressure_hpa, variable, error, hours, value, family, time)
        try:
            typed = [np.array(column, dtype=kind) for column, kind in zip(given, _TYPES.values(), strict=True)]
            columns = dict(zip(_TYPES, (np.ravel(column) for column in np.broadcast_arrays(*typed)), strict=True))
        except (TypeError, ValueError) as problem:
            raise InputError(f"observations need columns of one length and of the right type: {problem}") from None
        _check(columns)
        columns["lon"] = columns["lon"] % 360 % 360  # twice, since a tiny negative number rounds to 360
        for column in columns.values():
            column.flags.writeable = False
        vars(self).update(columns)

    @classmethod
    def empty(cls) -> "Observations":
        return cls([], [], [], [])

    @classmethod
    def soundings(
        cls, lat: Any, lon: Any, pressures_hpa: Any, variables: Sequence[str], **columns: Any
    ) -> "Observations":
        """Every variable at every level of every site, in the order site, level, variable.

        Further columns broadcast against the shape (sites, levels, variables).
        """
        lat, lon = (np.reshape(column, (-1, 1, 1)) for column in (lat, lon))
        return cls(lat, lon, np.reshape(pressures_hpa, (-1, 1)), variables, **columns)

    @classmethod
    def concatenate(cls, tables: Sequence["Observations"]) -> "Observations":
        tables = tables or [cls.empty()]
        return cls(**{name: np.concatenate([getattr(table, name) for table in tables]) for name in _TYPES})

    def __len__(self) -> int:
        return self.lat.size

    def __getitem__(self, rows: Any) -> "Observations":
        """The rows that a mask, a slice or indices pick."""
        return Observations(**{name: column[rows] for name, column in vars(self).items()})

    def __add__(self, other: "Observations") -> "Observations":
        return self.concatenate([self, other])

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("observations cannot be changed in place: use replace()")

    def __repr__(self) -> str:
        return f"<{len(self)} observations of {', '.join(np.unique(self.variable)) or 'nothing'}>"

    def replace(self, **columns: Any) -> "Observations":
        """A copy with other columns."""
        return Observations(**(vars(self) | columns))

    def timed_from(self, start: Any) -> "Observations":
        """A copy in which rows with a date count their `hours` from the date `start`."""
        elapsed = (self.time - np.datetime64(start, "s")) / np.timedelta64(1, "h")
        return self.replace(hours=np.where(np.isnat(self.time), self.hours, elapsed))

    def digest(self, values: bool = True) -> str:
        """A hash of the content. Without `values`, of only what an analysis error covariance depends on."""
        names = ["lat", "lon", "pressure_hpa", "variable", "error", "hours"] + ["value", "family", "time"] * values
        digest = hashlib.sha256()
        for name in names:
            column = getattr(self, name)
            if column.dtype.kind == "f":
                digest.update(np.where(np.isnan(column), np.inf, column + 0.0).astype("<f8").tobytes())
            else:
                digest.update("\0".join(column.astype(str).tolist()).encode() + b"\1")
        return digest.hexdigest()


def _check(columns: dict[str, Array]) -> None:
    error = columns["error"]
    rules = {
        "lat": (np.abs(columns["lat"]) <= 90, "within -90 to 90"),
        "lon": (np.abs(columns["lon"]) <= 360, "within -360 to 360"),
        "pressure_hpa": ((columns["pressure_hpa"] > 0) & (columns["pressure_hpa"] <= 1200), "in hPa, up to 1200"),
        "error": (np.isnan(error) | ((error > 0) & np.isfinite(error)), "above zero, or absent for the default"),
        "hours": (np.isfinite(columns["hours"]), "a finite number"),
        "value": (~np.isinf(columns["value"]), "a finite number, or absent"),
    }
    for name, (sound, wanted) in rules.items():
        if not sound.all():
            row = int(np.argmin(sound))
            raise InputError(f"observation {row + 1} has {name} = {columns[name][row]:g}, which must be {wanted}")
