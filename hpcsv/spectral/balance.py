"""Linear balance, ∇²Φ = ∇·(f∇ψ) with f = 2Ω sin φ, which holds in both hemispheres and across the equator.

Φ is in m²/s² where ψ is in m²/s. The radius drops out, and the global mean of Φ is left at zero.
"""

import numpy as np

from hpcsv.core.layout import Array
from hpcsv.spectral.functions import coupling
from hpcsv.spectral.transform import SphericalTransform

_TROPICS = np.sin(np.radians(10.0))


class LinearBalance:
    """From coefficients of ψ to those of Φ. It couples only neighbouring degrees, so it needs no messages."""

    def __init__(self, transform: SphericalTransform, rotation: float) -> None:
        n, m = transform.degree, transform.order
        self._chains = [np.flatnonzero(m == order) for order in np.unique(m)]
        self._below, self._above = np.arange(n.size), np.arange(n.size)
        for chain in self._chains:
            self._below[chain[1:]], self._above[chain[:-1]] = chain[:-1], chain[1:]
        # −∇·(f∇) is symmetric, with these entries beside its diagonal.
        self._lower = 2 * rotation * (n**2 - 1) * coupling(n, np.abs(m))
        self._upper = np.where(n < transform.truncation, self._lower[self._above], 0.0)
        self._inverse_laplacian = (n > 0) / np.maximum(n * (n + 1), 1)
        self._rotation = rotation

    def geopotential(self, stream: Array) -> Array:
        return self._inverse_laplacian * self._couple(stream)

    def geopotential_transpose(self, geopotential: Array) -> Array:
        return self._couple(self._inverse_laplacian * geopotential)

    def bands(self) -> tuple[Array, float, Array]:
        """What each harmonic of Φ takes of ψ at the degree below, its own and the one above."""
        return self._inverse_laplacian * self._lower, 0.0, self._inverse_laplacian * self._upper

    def stream(self, geopotential: Array) -> Array:
        """The inverse, with 1/f eased to f³/(f⁴ + f(10°)⁴), as height says nothing of the wind at the equator."""
        stream = np.zeros_like(geopotential)
        for chain in self._chains:
            chain = chain[self._inverse_laplacian[chain] > 0]
            length = np.sqrt(self._inverse_laplacian[chain])
            f, modes = np.linalg.eigh(length[:, None] * np.diag(self._lower[chain[1:]], -1) * length)
            gain = f**3 / (f**4 + (2 * self._rotation * _TROPICS) ** 4)
            stream[..., chain] = (geopotential[..., chain] / length @ modes * gain) @ modes.T * length
        return stream

    def _couple(self, field: Array) -> Array:
        return self._lower * field.take(self._below, axis=-1) + self._upper * field.take(self._above, axis=-1)


def balanced_geopotential(transform: SphericalTransform, stream: Array, rotation: float) -> Array:
    return LinearBalance(transform, rotation).geopotential(stream)


def balanced_stream(transform: SphericalTransform, geopotential: Array, rotation: float) -> Array:
    return LinearBalance(transform, rotation).stream(geopotential)
