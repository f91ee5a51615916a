"""The part of the atmosphere in which growth is measured."""

from dataclasses import dataclass

import numpy as np

from hpcsv.core.errors import InputError
from hpcsv.core.layout import Array

_ROUNDING = 1e-9  # keeps a grid point that lies on a bound inside


@dataclass(frozen=True)
class Region:
    """A box with its bounds included. A range that is None is unlimited."""

    lat: tuple[float, float] | None = None
    """Degrees north, south bound first."""
    lon: tuple[float, float] | None = None
    """Degrees east, eastward from the first to the second."""
    pressure_hpa: tuple[float, float] | None = None
    """The nominal pressures of the levels to keep, in either order."""

    def __post_init__(self) -> None:
        if self.lat is not None and not -90 <= self.lat[0] <= self.lat[1] <= 90:
            raise InputError(f"lat = {list(self.lat)} must run from south to north within -90 to 90")
        if self.lon is not None and not all(-360 <= bound <= 360 for bound in self.lon):
            raise InputError(f"lon = {list(self.lon)} must lie within -360 to 360")

    @property
    def everywhere(self) -> bool:
        return self == Region()

    def contains(self, lat: Array, lon: Array) -> Array:
        """Which of the positions, broadcast against each other, lie inside."""
        inside = np.ones(np.broadcast(lat, lon).shape, dtype=bool)
        if self.lat is not None:
            inside &= (lat >= self.lat[0] - _ROUNDING) & (lat <= self.lat[1] + _ROUNDING)
        if self.lon is not None and abs(self.lon[1] - self.lon[0]) < 360:
            west, east = self.lon
            inside &= (lon - west + _ROUNDING) % 360 <= (east - west) % 360 + 2 * _ROUNDING
        return inside

    def contains_level(self, pressure_hpa: float) -> bool:
        bounds = self.pressure_hpa
        return bounds is None or min(bounds) - _ROUNDING <= pressure_hpa <= max(bounds) + _ROUNDING

    def __str__(self) -> str:
        ranges = [f"{name} {bounds[0]:g} to {bounds[1]:g}" for name, bounds in vars(self).items() if bounds]
        return ", ".join(ranges) or "everywhere"
