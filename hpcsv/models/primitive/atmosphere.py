"""Constants of the dry atmosphere, and its σ levels."""

from typing import NamedTuple

import numpy as np

from hpcsv.core.grid import GRAVITY
from hpcsv.core.layout import Array

RADIUS = 6.37122e6  # m
ROTATION = 7.292e-5  # 1/s
HEAT_CAPACITY = 1004.0  # J/(kg K)
KAPPA = 2 / 7
GAS = KAPPA * HEAT_CAPACITY
NORM_TEMPERATURE = 300.0  # K
STANDARD_PRESSURE = 1e5  # Pa


class Spectra(NamedTuple):
    """The prognostic fields as the kernels take them, each level by local harmonic.

    The potentials are those of the unit sphere, so that their gradient is in m/s.
    """

    stream: Array
    potential: Array
    temperature: Array
    log_pressure: Array
    """ln(surface pressure / 1000 hPa), with one level."""

    @classmethod
    def split(cls, rows: Array) -> "Spectra":
        """Views of an array that holds the fields one after the other."""
        return cls(*np.split(rows, len(rows) // 3 * np.arange(1, 4)))


class Levels:
    """Levels of equal thickness in σ, from the top down, with the hydrostatic law Φ = Φs + R G T on them."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.sigma: Array = (np.arange(count) + 0.5) / count
        self.alpha: Array = np.append(np.diff(np.log(self.sigma)) / 2, -np.log(self.sigma[-1]))
        """Φₖ − Φₖ₊₁ = R αₖ (Tₖ + Tₖ₊₁), and the lowest level lies R α T above the ground."""
        self.hydrostatic: Array = np.triu(np.ones((count, count))) * self.alpha @ (np.eye(count) + np.eye(count, k=1))
        """G."""
        troposphere = 288.0 * self.sigma ** (GAS * 0.005 / GRAVITY)
        self.temperature: Array = troposphere + 4.8e5 * np.maximum(0.2 - self.sigma, 0) ** 5
        """The reference profile in K: the mean of the jet of Jablonowski and Williamson (2006)."""
