"""The built-in flow: the steady, baroclinically unstable jet of Jablonowski and Williamson (2006)."""

import numpy as np

from hpcsv.core.layout import Array
from hpcsv.models.primitive.atmosphere import GAS, RADIUS, ROTATION, Levels, Spectra
from hpcsv.spectral import SphericalTransform

_SPEED = 35.0  # m/s
_CORE_SIGMA = 0.252


def steady_jet(transform: SphericalTransform, levels: Levels) -> tuple[Array, Array]:
    """The spectra of the state, and of the surface geopotential that balances its wind at the ground.

    The wind is u = U(σ) sin²2φ with U = 35 m/s × cos^(3/2)(π(σ − 0.252)/2). Gradient-wind balance gives
    the geopotential U² a(φ) + U b(φ), and its derivative in ln σ gives the temperature.
    """
    grid = transform.grid
    lat = np.radians(grid.lat[grid.rows])[:, None] + np.zeros(grid.lon.size)
    sine, cosine = np.sin(lat), np.cos(lat)
    centrifugal = 10 / 63 - 2 * sine**6 * (cosine**2 + 1 / 3)
    coriolis = RADIUS * ROTATION * (8 / 5 * cosine**3 * (sine**2 + 2 / 3) - np.pi / 4)

    sigma = np.append(levels.sigma, 1.0)[:, None, None]
    angle = np.pi / 2 * (sigma - _CORE_SIGMA)
    speed = _SPEED * np.cos(angle) ** 1.5
    shear = -0.75 * np.pi * sigma * speed * np.tan(angle)
    anomaly = -shear * (2 * speed * centrifugal + coriolis) / GAS
    vorticity = transform.analyse((-4 * speed * sine * cosine * (2 - 5 * sine**2))[:-1])

    degree = transform.degree
    stream = -vorticity * (degree > 0) / np.maximum(degree * (degree + 1), 1)
    temperature = transform.analyse(levels.temperature[:, None, None] + anomaly[:-1])
    ground = transform.analyse((speed**2 * centrifugal + speed * coriolis)[-1:])
    return np.concatenate(Spectra(stream, 0 * stream, temperature, 0 * ground)), ground
