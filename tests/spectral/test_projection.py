"""Fields on a file's grid: what the truncation holds comes out exactly, and what lies beyond leaves no trace."""

import numpy as np
import pytest

from hpcsv.core.errors import InputError
from hpcsv.core.grid import AnalysedField
from hpcsv.spectral import LinearBalance, SphericalTransform, analyse_scalar, analyse_winds
from tests.spectral.test_transform import harmonic, noise

ROWS = {
    "poles": np.linspace(-90, 90, 37),
    "offset": np.linspace(-87.5, 87.5, 36),
    "one pole": np.linspace(-85, 90, 36),
    "Gaussian": np.degrees(np.arcsin(np.polynomial.legendre.leggauss(36)[0])),
}
LON = 2.5 + 5 * np.arange(72)
KEPT, BEYOND = {(1, 0): 2.0, (1, 1): 0.7, (6, -3): -1.0, (10, 10): 0.5}, {(11, 1): 3.0, (32, -2): 3.0, (31, 30): 3.0}


def field_of(lat, values):
    return AnalysedField(lat, LON, np.array([500.0]), values[None])


def total(terms, lat, lon=LON):
    return sum(size * harmonic(n, m, lat, lon) for (n, m), size in terms.items())


def expected(transform, terms):
    return [[terms.get(key, 0.0) for key in zip(transform.degree, transform.order, strict=True)]]


@pytest.mark.parametrize("lat", ROWS.values(), ids=ROWS)
def test_scalars_do_not_alias(comm, lat):
    transform = SphericalTransform(comm, 10)
    found = analyse_scalar(transform, field_of(lat, total(KEPT | BEYOND | {(0, 0): 9.0}, lat)))
    np.testing.assert_allclose(found, expected(transform, KEPT | {(0, 0): 9.0}), atol=1e-10)


@pytest.mark.parametrize("lat", ROWS.values(), ids=ROWS)
def test_winds_split_into_their_two_potentials(comm, lat):
    transform, divergent, step = SphericalTransform(comm, 10), {(4, 2): 0.3, (3, -1): 1.0}, 1e-4
    near = np.where(abs(lat) == 90, np.sign(lat) * 89.999, lat)

    def gradient(terms):
        east = (total(terms, near, LON + step) - total(terms, near, LON - step)) / np.cos(np.radians(near))[:, None]
        return np.array([east, total(terms, near + step) - total(terms, near - step)]) / np.radians(2 * step)

    (stream_east, stream_north), (east, north) = gradient(KEPT | BEYOND), gradient(divergent)
    found = analyse_winds(transform, field_of(lat, east - stream_north), field_of(lat, north + stream_east))
    np.testing.assert_allclose(found, [expected(transform, KEPT), expected(transform, divergent)], atol=1e-4)


def test_a_coarse_file_leaves_the_small_scales_empty(comm):
    transform, lat = SphericalTransform(comm, 63), ROWS["poles"]
    found = analyse_scalar(transform, field_of(lat, total(KEPT, lat)))
    np.testing.assert_allclose(found, expected(transform, KEPT), atol=1e-11)


def test_winds_on_different_levels_are_refused(comm):
    u = field_of(ROWS["poles"], np.zeros((37, 72)))
    with pytest.raises(InputError, match="different levels"):
        analyse_winds(SphericalTransform(comm, 5), u, AnalysedField(u.lat, u.lon, np.array([850.0]), u.values))


def test_linear_balance_is_its_equation_on_the_grid(comm):
    transform = SphericalTransform(comm, 21)
    balance, (stream, other) = LinearBalance(transform, 0.5), noise(transform, 2)
    f = np.sin(np.radians(transform.grid.lat))[:, None]
    divergence = transform.curl_divergence(*(f * part for part in transform.gradient(stream[None])))[1][0]
    geopotential = balance.geopotential(stream)
    np.testing.assert_allclose(-transform.degree * (transform.degree + 1) * geopotential, divergence, atol=1e-10)
    assert geopotential @ other == pytest.approx(stream @ balance.geopotential_transpose(other), rel=1e-12)


def test_the_wind_comes_back_from_height_outside_the_tropics(comm):
    transform = SphericalTransform(comm, 42)
    lat, lon, balance = transform.grid.lat[:, None], np.radians(transform.grid.lon), LinearBalance(transform, 7e-5)
    stream = transform.analyse((np.exp(-(((abs(lat) - 52) / 11) ** 2)) * np.cos(5 * lon + np.sign(lat)))[None])
    assert np.linalg.norm(balance.stream(balance.geopotential(stream)) - stream) < 0.02 * np.linalg.norm(stream)
