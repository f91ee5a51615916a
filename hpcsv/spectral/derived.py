"""Several grid fields from a few spectral ones, set up once and then applied thousands of times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcsv.core.layout import Array
from hpcsv.spectral.functions import derivative_weights
from hpcsv.spectral.transform import SphericalTransform


class Derivation(NamedTuple):
    """An operator that couples only neighbouring degrees."""

    bands: Array
    """For each packed row, the weights of the row below, itself and the row above, and m if it takes ∂/∂λ."""
    wind: bool = False
    """Whether the result is divided by cos(latitude) on the grid."""

    @classmethod
    def of(
        cls, transform: SphericalTransform, below: Array | float, here: Array | float, above: Array | float
    ) -> "Derivation":
        """From weights for each harmonic."""
        weights = np.array(np.broadcast_arrays(below, here, above, 0 * transform.degree))
        return cls(np.ascontiguousarray(transform.pack(weights)[..., 0]))

    @classmethod
    def winds(cls, transform: SphericalTransform) -> tuple["Derivation", "Derivation"]:
        """u and v of a streamfunction, on the unit sphere."""
        lower, upper = derivative_weights(transform.row_degree, transform.row_order, transform.truncation + 1)
        east, north = np.zeros((2, lower.size, 4))
        east[:, 0], east[:, 2], north[:, 3] = -lower, -upper, transform.row_order
        return cls(east, wind=True), cls(north, wind=True)


class DerivedFields:
    """Grid field f is `derivations[f]` of the sum of `mixes[f, i]` times input i.

    The inputs are one flat vector, input by harmonic, of the harmonics where `held` is true.
    """

    def __init__(
        self, transform: SphericalTransform, held: Array, mixes: Array, derivations: Sequence[Derivation]
    ) -> None:
        outputs, inputs = mixes.shape
        self._transform, self._derivations = transform, derivations
        self._places, self._shape = (
            transform.places(inputs)[:, held].ravel(),
            (transform.row_degree.size + 1, inputs, 2),
        )
        addresses = np.array([each.bands.ctypes.data for each in derivations], np.uintp)
        self._recipe = inputs, outputs, np.ascontiguousarray(mixes, np.float64), addresses
        self._factors = transform.secant ** np.array([each.wind for each in derivations], int)[:, None]

    def apply(self, vector: Array) -> Array:
        transform, rows = self._transform, np.zeros(self._shape)
        rows.reshape(-1)[self._places] = vector.reshape(self._places.shape)
        derived = np.empty((transform.row_degree.size, len(self._factors), 2))
        transform.call("sphere_derive", *self._recipe, rows, derived)
        return transform.rows_to_grid(derived, 1, self._factors).ravel()

    def transpose(self, values: Array) -> Array:
        transform, rows = self._transform, np.zeros(self._shape)
        derived = transform.rows_to_grid_transpose(
            values.reshape(transform.grid.shape(len(self._factors))), 1, self._factors
        )
        transform.call("sphere_derive_transpose", *self._recipe, rows, derived)
        return rows.take(self._places)
