"""The constants of the quasi-geostrophic model, and the limits on its resolution."""

import math
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from hpcsv.core.errors import InputError, suggest
from hpcsv.core.layout import Array

LEVELS = 3
TRUNCATIONS = range(5, 214)
STABILITY_LIMIT = 2 * math.sqrt(2)
"""The largest frequency times step at which classical Runge–Kutta does not amplify a wave."""


@dataclass(frozen=True, kw_only=True)
class Constants:
    """After Marshall and Molteni (1993). A damping time of 0 turns that damping off."""

    radius_km: float = 6371.0
    rotation: float = 7.292e-5
    """Ω in 1/s."""
    rossby_radii_km: tuple[float, float] = (700.0, 450.0)
    """Between the upper two levels, and between the lower two."""
    ekman_days: float = 3.0
    thermal_days: float = 25.0
    diffusion_days: float = 2.0
    """At the truncation."""
    scale_height_km: float = 9.0
    """H of the orographic term f h / H."""

    def __post_init__(self) -> None:
        if np.shape(self.rossby_radii_km) != (2,):
            raise InputError(f"rossby_radii_km = {self.rossby_radii_km} must be two lengths, as in [700, 450]")
        for name in ("radius_km", "rotation", "scale_height_km"):
            require_number(name, getattr(self, name))
        for radius in self.rossby_radii_km:
            require_number("rossby_radii_km", radius)
        for name in ("ekman_days", "thermal_days", "diffusion_days"):
            require_number(name, getattr(self, name), zero="; 0 turns it off")

    @classmethod
    def named(cls, given: dict[str, Any]) -> "Constants":
        known = [field.name for field in fields(cls)]
        for name in sorted(given.keys() - known):
            raise InputError(f"the quasi-geostrophic model has no option '{name}'; {suggest(name, known)}")
        return cls(**given)

    @property
    def radius(self) -> float:
        return 1e3 * self.radius_km

    @property
    def coupling(self) -> Array:
        """1 / Rossby radius², in 1/m²."""
        return (1e3 * np.array(self.rossby_radii_km, float)) ** -2

    @property
    def stretching(self) -> Array:
        """S of q = ∇²ψ − Sψ."""
        difference = -np.diff(np.eye(LEVELS), axis=0)
        return difference.T * self.coupling @ difference

    def wavenumber2(self, degree: Array) -> Array:
        """−∇², in 1/m²."""
        return degree * (degree + 1) / self.radius**2


def rate(days: float) -> float:
    return 1 / (86400 * days) if days else 0.0


def require_number(name: str, value: object, zero: str = "") -> None:
    """A finite number above zero, or also zero if `zero` says what that means."""
    if not isinstance(value, Real) or not math.isfinite(value) or float(value) < 0 or (value == 0 and not zero):
        raise InputError(f"{name} = {value!r} must be a number above zero{zero}")


def check_resolution(truncation: int, time_step: float | None, memory_gb: float | None) -> None:
    if truncation not in TRUNCATIONS:
        raise InputError(
            f"truncation = {truncation!r} must be a whole number from {TRUNCATIONS[0]} to {TRUNCATIONS[-1]}"
        )
    for name, value in (("time_step", time_step), ("memory_gb", memory_gb)):
        if value is not None:
            require_number(name, value)


def stable_time_step(constants: Constants, truncation: int, wind: float) -> float:
    """The longest whole fraction of an hour, in whole seconds, that is stable in winds up to `wind` m/s.

    The wind counts as at least 110 m/s, since jets strengthen during a forecast.
    """
    advection = max(110.0, wind) * truncation / constants.radius
    damping = rate(constants.ekman_days) + rate(constants.thermal_days) + rate(constants.diffusion_days)
    limit = STABILITY_LIMIT / max(advection, 2 * constants.rotation, 2 * damping)
    return next((float(step) for step in range(3600, 0, -1) if 3600 % step == 0 and step <= limit), limit)
