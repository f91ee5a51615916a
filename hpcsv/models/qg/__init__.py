"""The three-level quasi-geostrophic model on the sphere."""

from hpcsv.models.qg.quasigeostrophic import QuasiGeostrophic

__all__ = ["QuasiGeostrophic"]
