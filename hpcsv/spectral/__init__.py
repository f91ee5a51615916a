"""Spherical harmonics spread over ranks, shared by the models of the globe."""

from hpcsv.spectral.balance import LinearBalance, balanced_geopotential, balanced_stream
from hpcsv.spectral.projection import analyse_scalar, analyse_winds
from hpcsv.spectral.transform import SphericalTransform

__all__ = [
    "LinearBalance",
    "SphericalTransform",
    "analyse_scalar",
    "analyse_winds",
    "balanced_geopotential",
    "balanced_stream",
]
