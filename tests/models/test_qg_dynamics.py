"""The quasi-geostrophic equations against exact solutions, invariants and independent singular values."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, eigsh

from hpcsv.core.region import Region
from hpcsv.models import QuasiGeostrophic
from hpcsv.readers import open_analysis
from tests.models.qg_cases import OMEGA, RADIUS, UNDAMPED, mountains, rossby_haurwitz
from tests.support import data_file


def size(model, state):
    return np.linalg.norm(model.energy.inverse_root @ state)


def test_the_tendency_is_the_equation_as_written(comm):
    """J(ψ, q) straight from the gradients of ψ and q, which is not the form that the kernels use."""
    model = QuasiGeostrophic(comm, 21, orography=mountains(), rossby_radii_km=(600, 400), scale_height_km=8)
    transform, n = model.transform, model.transform.degree
    state = model.initial_state + model.energy.root @ model.layout.random(1) / 5
    psi, k2 = np.zeros((3, n.size)), n * (n + 1) / RADIUS**2
    psi[:, n > 0] = state.reshape(3, -1)
    difference = np.array([[1, -1, 0], [0, 1, -1]]) / np.array([[600e3], [400e3]])
    stretching = difference.T @ difference
    q = -k2 * psi - stretching @ psi

    lat, lon = np.radians(model.grid.lat)[:, None], np.radians(model.grid.lon)
    height = 2500 * np.exp(-(((lat - 0.7) / 0.3) ** 2) + 6 * (np.cos(lon - 1.5) - 1))
    height = transform.synthesise(transform.analyse(height[None]))
    planetary = transform.analyse(2 * OMEGA * np.sin(lat) * (1 + np.array([0, 0, 1])[:, None, None] * height / 8e3))
    (psi_x, psi_y), (q_x, q_y) = transform.gradient(psi), transform.gradient(q + planetary)
    damping = stretching @ psi / 25 + [[0], [0], [1]] * k2 * psi / 3 - (k2 / k2.max()) ** 4 * q / 2
    expected = damping / 86400 - transform.analyse(psi_x * q_y - psi_y * q_x) / RADIUS**2

    first, second = (model.forecast(state, seconds / 3600) for seconds in (0.1, 0.2))
    change = np.zeros_like(psi)
    change[:, n > 0] = ((4 * first - second - 3 * state) / 0.2).reshape(3, -1)
    assert np.linalg.norm(-k2 * change - stretching @ change - expected) < 1e-6 * np.linalg.norm(expected)


@pytest.mark.parametrize("orography", [None, mountains()])
def test_energy_is_conserved_without_damping(comm, orography):
    model = QuasiGeostrophic(comm, 21, 600, orography=orography, **UNDAMPED)
    start, end = model.initial_state, model.forecast(model.initial_state, 48)
    assert size(model, end - start) > 0.1 * size(model, start)
    assert size(model, end) ** 2 == pytest.approx(size(model, start) ** 2, rel=1e-9)


def test_a_rossby_haurwitz_wave_moves_at_its_speed_to_fourth_order(comm):
    speed, errors = (4 * 7 * 7.848e-6 - 2 * OMEGA) / (5 * 6), []
    for step in (3600, 1800):
        model = QuasiGeostrophic(comm, 21, step, rossby_haurwitz(), **UNDAMPED)
        exact = model.state_from(rossby_haurwitz(shift=speed * 48 * 3600))
        errors.append(size(model, model.forecast(model.initial_state, 48) - exact) / size(model, exact))
    assert errors[0] < 1e-7 and errors[0] / errors[1] == pytest.approx(16, rel=0.05)


def test_forcing_holds_a_state_still_or_cancels_the_mean_tendency(comm):
    model = QuasiGeostrophic(comm, 21, orography=mountains(), forcing=True)
    assert size(model, model.forecast(model.initial_state, 48) - model.initial_state) < 1e-11

    climate = [rossby_haurwitz(), rossby_haurwitz(shift=0.3, order=5)]
    model = QuasiGeostrophic(comm, 21, forcing=climate)
    first, second = (model.forecast(state, 1e-3) - state for state in map(model.state_from, climate))
    assert size(model, first + second) < 1e-3 * size(model, first)
    assert size(model, model.forecast(model.layout.zeros(), 6)) > 0


def test_singular_values_match_an_independent_program(comm):
    """The values come from a JAX model with other transforms and automatic adjoints. The job tests have T42."""
    region, expected = Region(lat=(30, 90)), [8.45227, 7.16982, 6.78401, 5.87833, 5.66627]
    model = QuasiGeostrophic(comm, 21, analysis=open_analysis(data_file("ecmwf-2005-01-23-3lev.nc")))
    assert model.time_step == 3600
    growth, count = (
        model.measure(region) @ model.linearise(model.initial_state, 48) @ model.energy.root,
        model.layout.size,
    )
    operator = LinearOperator((count, count), lambda x: growth.T @ (growth @ x), dtype=float)
    values = eigsh(operator, 5, tol=1e-4, v0=model.layout.random(0), return_eigenvectors=False)
    np.testing.assert_allclose(np.sqrt(np.sort(values)[::-1]), expected, rtol=2e-4)


def test_a_forecast_from_real_winds_beats_persistence(comm):
    start, later = (open_analysis(data_file(f"gfs-2008-02-13-f{hours}.grib2")) for hours in ("000", "024"))
    model = QuasiGeostrophic(comm, 42, analysis=start)
    measure, truth = model.measure(Region(lat=(20, 90))), model.state_from(later)
    error, persistence = (measure @ (x - truth) for x in (model.forecast(model.initial_state, 24), model.initial_state))
    assert (error @ error) / (persistence @ persistence) == pytest.approx(0.48, abs=0.01)
    assert [field.pressure_hpa for field in model.modes.fields] == [200, 500, 850]
