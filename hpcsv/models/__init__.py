"""The built-in models, and adapters for your own. Each is imported when it is first used."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hpcsv.models.arrays import ArrayModel
    from hpcsv.models.automatic import JaxModel, TorchModel
    from hpcsv.models.barotropic import Barotropic
    from hpcsv.models.compiled import CompiledModel
    from hpcsv.models.eady import Eady
    from hpcsv.models.primitive import PrimitiveEquations
    from hpcsv.models.qg import QuasiGeostrophic

__all__ = [
    "ArrayModel",
    "Barotropic",
    "CompiledModel",
    "Eady",
    "JaxModel",
    "PrimitiveEquations",
    "QuasiGeostrophic",
    "TorchModel",
]

_MODULES = {
    "ArrayModel": "arrays",
    "Barotropic": "barotropic",
    "CompiledModel": "compiled",
    "Eady": "eady",
    "JaxModel": "automatic",
    "PrimitiveEquations": "primitive",
    "QuasiGeostrophic": "qg",
    "TorchModel": "automatic",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
