"""Made-up analyses for the tests of the quasi-geostrophic model."""

import numpy as np

from hpcsv.core.errors import InputError
from hpcsv.core.grid import GRAVITY, AnalysedField

LAT, LON = np.linspace(-90, 90, 61), np.arange(120) * 3.0
PHI, LAMBDA = np.radians(LAT)[:, None], np.radians(LON)
RADIUS, OMEGA = 6.371e6, 7.292e-5
UNDAMPED = {"ekman_days": 0, "thermal_days": 0, "diffusion_days": 0}


class MadeUp:
    """An `Analysis` of arrays that broadcast to level, row, column."""

    def __init__(self, levels=(200, 500, 800), **values):
        self.levels, self.values = np.array(levels, float), values

    def has(self, variable):
        return variable in self.values

    def pressures(self, variable):
        if variable not in self.values:
            raise InputError(f"there is no '{variable}'")
        return self.levels

    def field(self, variable, pressures_hpa=None):
        levels = self.pressures(variable)
        assert pressures_hpa is None or list(pressures_hpa) == list(levels)
        values = np.broadcast_to(self.values[variable], (max(levels.size, 1), LAT.size, LON.size))
        return AnalysedField(LAT, LON, levels, values)

    def digest(self):
        return str([float(np.sum(np.square(values))) for values in self.values.values()])


def mountains(height=2500.0):
    return MadeUp((), zs=GRAVITY * height * np.exp(-(((PHI - 0.7) / 0.3) ** 2) + 6 * (np.cos(LAMBDA - 1.5) - 1)))


def rossby_haurwitz(shift=0.0, rate=7.848e-6, order=4):
    """ψ of Williamson and others (1992), case 6, on every level."""
    wave = np.cos(PHI) ** order * np.cos(order * (LAMBDA - shift))
    return MadeUp(streamfunction=RADIUS**2 * rate * np.sin(PHI) * (wave - 1))
