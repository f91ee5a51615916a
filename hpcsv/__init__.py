"""Singular vectors of atmospheric models, in parallel.

The public names are those of `__all__` here and in the subpackages that it lists; see docs/python.md.
They load on first use, which keeps the commands quick to start.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_PACKAGES = ("assimilation", "ensemble", "models", "observability", "readers", "report", "singular", "targeting")
_NAMES = {
    "core.checks": ("Check", "check_adjoint", "check_model", "check_norm"),
    "core.errors": ("ComputationError", "HpcsvError", "InputError", "Stopped"),
    "core.grid": ("Field", "Grid"),
    "core.layout": ("Layout",),
    "core.model": ("GriddedModel", "Model", "Modes", "SphericalModel", "measure_on_grid"),
    "core.norm": ("Norm",),
    "core.observations": ("Observations",),
    "core.operator": ("Operator",),
    "core.region": ("Region",),
    "core.vectors": ("SingularVectors",),
    "job.assimilation.analysing": ("run_analysis",),
    "job.building": ("build_model", "build_norm"),
    "job.checking": ("check_job",),
    "job.ensemble.workflow": ("run_ensemble",),
    "job.extending": ("append", "prune"),
    "job.observability.assessing": ("run_observability",),
    "job.running": ("run_job", "run_stages"),
    "job.settings": ("Job", "job_from_table", "load_job"),
    "job.shortcut": ("singular_vectors",),
    "job.stored": ("load_vectors",),
    "job.targeting.running": ("run_targeting",),
    "storage.summary": ("read_summaries",),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}
__all__ = sorted([*_HOMES, *_PACKAGES])


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"hpcsv.{name}")
    if name in _HOMES:
        return getattr(import_module(f"hpcsv.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'hpcsv' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
