import numpy as np
import pytest

from hpcsv import InputError, Observations, check_norm
from hpcsv.assimilation import (
    ObservationOperator,
    energy_background,
    isotropic_background,
    sampled_background,
    total_energy,
)
from hpcsv.models import Eady, PrimitiveEquations, QuasiGeostrophic


def mean_variance(model, root, *variables):
    """By level: the area mean of the variance, averaged over the variables. Exact, from every column of L."""
    grid, means = model.grid, []
    for variable in variables:
        fields = [field for field in model.fields if field.variable == variable]
        variance = np.sum((model.to_grid(fields) @ root).dense() ** 2, axis=1).reshape(grid.shape(len(fields)))
        means.append(variance.mean(axis=2) @ grid.weights)
    return np.mean(means, axis=0)


def test_standard_deviations_are_those_asked_for(comm):
    model = QuasiGeostrophic(comm, truncation=10)
    background = isotropic_background(model, wind={200: 4.0, 800: 1.0})
    middle = 4 - 3 * np.log(500 / 200) / np.log(800 / 200)
    assert mean_variance(model, background.root, "u", "v") ** 0.5 == pytest.approx([4, middle, 1], rel=1e-9)

    model = PrimitiveEquations(comm, truncation=10, levels=3)
    background = isotropic_background(model, wind=3, divergent_wind=4, temperature=2, surface_pressure_hpa=5)
    root, balance = background.root, model.balance()
    unbalanced = 2.0 * root - balance @ root
    assert mean_variance(model, root, "u", "v") == pytest.approx(25, rel=1e-9)
    assert mean_variance(model, unbalanced, "t") == pytest.approx(4, rel=1e-9)
    assert mean_variance(model, unbalanced, "lnsp") == pytest.approx(0.005**2, rel=1e-9)
    assert all(check.passed for check in check_norm(background))


def test_correlations_are_isotropic_with_the_given_scales(comm):
    model = QuasiGeostrophic(comm, truncation=42)
    root = isotropic_background(model, wind=2, length_km=700, depth=0.5, shape="gaussian").root
    grid, fields = model.grid, [field for field in model.fields if field.variable == "streamfunction"]
    draw = model.to_grid(fields) @ root
    lat, lon = np.radians(grid.lat)[:, None], np.radians(grid.lon)
    for row, column in ((32, 0), (58, 77)):
        point = np.zeros(grid.shape(3))
        point[1, row, column] = 1
        covariance = (draw @ (draw.T @ point.ravel())).reshape(point.shape)
        cosine = np.sin(lat) * np.sin(lat[row]) + np.cos(lat) * np.cos(lat[row]) * np.cos(lon - lon[column])
        gaussian = np.exp(-0.5 * (6371 * np.arccos(cosine.clip(-1, 1)) / 700) ** 2)
        assert covariance[1] / covariance[1, row, column] == pytest.approx(gaussian, abs=0.01)
        assert covariance[1, row, column] ** 0.5 == pytest.approx(2 * 700e3, rel=0.01)
        distance = np.log(800 / 500) / 0.5
        assert covariance[2, row, column] / covariance[1, row, column] == pytest.approx(
            (1 + distance) / np.exp(distance)
        )


def test_a_height_observation_turns_the_wind_geostrophically(comm):
    model = PrimitiveEquations(comm, truncation=21, levels=5)
    root = isotropic_background(model).root
    for lat in (50, -50):
        height = ObservationOperator(model, Observations(lat, 90, 500, "z"))
        winds = ObservationOperator(model, Observations([lat + 7 * np.sign(lat), lat - 7 * np.sign(lat)], 90, 500, "u"))
        poleward, equatorward = winds.table((root @ (root.T @ (height.T @ np.ones(1))))[None])[0]
        assert poleward > 0 > equatorward  # around a high, in either hemisphere


@pytest.mark.parametrize("kind", ["qg", "primitive"])
def test_a_sample_of_a_covariance_gives_it_back(comm, kind):
    model = QuasiGeostrophic(comm, truncation=10) if kind == "qg" else PrimitiveEquations(comm, truncation=10, levels=3)
    true = isotropic_background(model, length_km=1200, depth=0.8)
    draws = [true.root @ model.layout.random(draw) for draw in range(600)]
    estimate = sampled_background(model, draws, scale=0.5)
    whitened = (true.inverse_root @ estimate.root).dense() / 0.5
    values = np.linalg.eigvalsh(whitened @ whitened.T)
    assert values.min() > 0.8 and values.max() < 1.2 and values.mean() == pytest.approx(1, abs=0.01)
    single = sampled_background(model, draws[:1])
    assert all(check.passed for check in check_norm(single)) and single.identity != estimate.identity
    for differences in ([], [0 * draws[0]], [np.nan * draws[0]]):
        with pytest.raises(InputError, match="difference"):
            sampled_background(model, differences)


def test_any_model_has_a_background_in_its_energy(comm):
    model = Eady(comm)
    root = energy_background(model, energy=3).root
    assert total_energy(model, root.dense().T).sum() == pytest.approx(3)
    with pytest.raises(InputError, match="spectral model"):
        isotropic_background(model)


@pytest.mark.parametrize("keys", [{"wind": 0}, {"wind": {500: -1}}, {"length_km": np.nan}, {"shape": "soar"}])
def test_bad_settings_are_named(comm, keys):
    with pytest.raises(InputError, match=next(iter(keys))):
        isotropic_background(QuasiGeostrophic(comm, truncation=10), **keys)
