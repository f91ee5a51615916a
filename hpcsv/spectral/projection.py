"""Harmonic coefficients of fields on a file's own grid, without aliasing.

Along a meridian and over the poles, each zonal wave is a periodic function of colatitude. The cosine
or sine series through the file's rows is integrated exactly against each harmonic, so whatever the
file resolves beyond the truncation drops out instead of folding back.
"""

import numpy as np

from hpcsv.core.errors import InputError
from hpcsv.core.grid import AnalysedField
from hpcsv.core.layout import Array
from hpcsv.spectral.decomposition import EXTRA_DEGREES
from hpcsv.spectral.functions import gaussian_nodes, legendre_functions
from hpcsv.spectral.transform import SphericalTransform


def analyse_scalar(transform: SphericalTransform, field: AnalysedField) -> Array:
    """Level by local harmonic."""
    return transform.unpack(_integrals(transform, field, wind=False))


def analyse_winds(transform: SphericalTransform, u: AnalysedField, v: AnalysedField) -> tuple[Array, Array]:
    """Streamfunction and velocity potential on the unit sphere: times the radius, they are in m²/s."""
    if len(u.values) != len(v.values) or not np.allclose(u.pressure_hpa, v.pressure_hpa):
        raise InputError("the analysis has u and v on different levels: give both on the same ones")
    rows = np.concatenate([_integrals(transform, part, wind=True) for part in (u, v)], axis=1)
    stream, potential = transform.potentials_of_rows(rows)
    eigenvalues = np.maximum(transform.degree * (transform.degree + 1), 1)
    return stream / eigenvalues, potential / eigenvalues


def _integrals(transform: SphericalTransform, field: AnalysedField, wind: bool) -> Array:
    """The area means of the field, or of a wind over cos(latitude), times each harmonic, as packed rows."""
    parts, top = transform.parts, transform.truncation + EXTRA_DEGREES
    resolved = parts.orders[2 * parts.orders < field.lon.size]
    shift = np.exp(-1j * resolved * np.radians(field.lon[0])) / field.lon.size
    waves = np.array([np.fft.rfft(level)[:, resolved] * shift for level in field.values]).conj().T

    mu, weights = gaussian_nodes((field.lat.size + top) // 2 + 2)
    nodes, rows = np.arccos(mu), np.radians(90 - np.asarray(field.lat, np.float64))
    weights = weights / np.sin(nodes) if wind else weights
    resampling = [weights[:, None] * _interpolation(rows, nodes, odd) for odd in (False, True)]
    functions = legendre_functions(resolved, top, mu)
    integrals = np.zeros((parts.row_order.size, len(field.values), 2))
    for order, start, length, wave in zip(resolved, parts.starts, parts.lengths, waves, strict=False):
        # A wind component changes sign across the pole, on top of the sign of its wave.
        values = resampling[(order + wind) % 2] @ np.ascontiguousarray(wave, np.complex128).view(np.float64)
        integrals[start : start + length] = (functions[start : start + length] @ values).reshape(length, -1, 2)
    return integrals


def _interpolation(rows: Array, nodes: Array, odd: bool) -> Array:
    """From values at the colatitudes `rows` to `nodes`, by the sine (odd) or cosine series through them."""
    used = np.sin(rows) > 1e-5 if odd else np.ones(rows.size, bool)
    basis, terms = np.sin if odd else np.cos, np.arange(used.sum()) + odd
    matrix = np.zeros((nodes.size, rows.size))
    matrix[:, used] = np.linalg.solve(basis(np.outer(terms, rows[used])), basis(np.outer(terms, nodes))).T
    return matrix
