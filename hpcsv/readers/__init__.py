"""Users' files: analyses and ensembles in NetCDF or GRIB, and tables of observations and stations."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hpcsv.readers.analysis import open_analysis
    from hpcsv.readers.members import EnsembleFiles, read_ensemble
    from hpcsv.readers.observations import read_observations
    from hpcsv.readers.stations import Stations, read_stations

__all__ = ["EnsembleFiles", "Stations", "open_analysis", "read_ensemble", "read_observations", "read_stations"]

_MODULES = {
    "EnsembleFiles": "members",
    "open_analysis": "analysis",
    "read_ensemble": "members",
    "read_observations": "observations",
    "Stations": "stations",
    "read_stations": "stations",
}


def __getattr__(name: str) -> Any:
    # Every command reads its job through `readers.text`, and should not pay for the other readers.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
