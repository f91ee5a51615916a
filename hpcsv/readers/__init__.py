"""Users' files: analyses and ensembles in NetCDF or GRIB, and tables of observations and stations."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hpcsv.readers.analysis import open_analysis
    from hpcsv.readers.members import EnsembleFiles, read_ensemble

__all__ = ["EnsembleFiles", "open_analysis", "read_ensemble"]

_MODULES = {"EnsembleFiles": "members", "open_analysis": "analysis", "read_ensemble": "members"}


def __getattr__(name: str) -> Any:
    # Every command reads its job through `readers.text`, and should not pay for the other readers.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
