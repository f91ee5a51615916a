import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcsv.core.errors import InputError
from hpcsv.observability import change_in_fit, observe_structures


@given(st.integers(0, 1000), st.integers(1, 4), st.floats(0.01, 100))
def test_the_limit_equals_the_dense_gain(seed, count, sigma):
    random = np.random.default_rng(seed)
    observed, innovations, errors = random.normal(size=(count, 9)), random.normal(size=9), random.uniform(0.5, 2, 9)
    sigmas = sigma * np.arange(count)[::-1] if count > 1 else np.array([sigma])
    result = observe_structures(observed, innovations, errors)["total"]
    spread = sigmas[:, None] ** 2 * observed
    gain = spread @ np.linalg.inv(np.diag(errors**2) + observed.T @ spread)
    assert result.amplitudes(sigmas) == pytest.approx(gain @ innovations, rel=1e-6, abs=1e-9)
    assert result.degrees_of_freedom(sigmas) == pytest.approx(np.trace(observed.T @ gain), rel=1e-6)
    assert result.amplitudes() == pytest.approx(np.linalg.lstsq((observed / errors).T, innovations / errors, None)[0])
    assert result.degrees_of_freedom() == pytest.approx(count)


def test_perfect_observations_recover_the_amplitude():
    observed = np.random.default_rng(0).normal(size=20)
    result = observe_structures(observed, 2 * observed, 0.7)["total"]
    assert result.c1 == pytest.approx(2 * result.c2)
    assert result.rho == pytest.approx([1]) and result.amplitudes() == pytest.approx([2])
    assert result.amplitudes(3.0) == pytest.approx(9 * result.c1 / (1 + 9 * result.c2))


def test_signal_to_noise_is_the_amplitude_over_the_scatter_of_its_estimate():
    random = np.random.default_rng(1)
    observed, errors = random.normal(size=15), random.uniform(0.5, 2, 15)
    draws = [observe_structures(observed, 2 * observed + errors * random.normal(size=15), errors) for _ in range(1500)]
    scatter = np.std([draw["total"].amplitudes() for draw in draws])
    assert draws[0]["total"].signal_to_noise(2.0) == pytest.approx([2 / scatter], rel=0.06)


def test_families_are_scored_apart():
    families = ["sonde", "aircraft", "sonde", "ship"]
    result = observe_structures(np.array([1.0, 2, 1, 0]), np.array([1.0, -3, 0, 5]), np.array([1, 2, 1, 1]), families)
    assert list(result) == ["aircraft", "ship", "sonde", "total"]
    assert result["aircraft"].rho == pytest.approx([-1]) and result["sonde"].rho == pytest.approx([0.5**0.5])
    assert np.isnan(result["ship"].rho[0]) and result["ship"].amplitudes()[0] == 0
    assert result["total"].rho == pytest.approx([-0.5 / np.sqrt(3 * 28.25)])
    change = change_in_fit(np.array([1.0, 4, 1, 1]), np.array([2.0, 2, 0, 1]), np.array([1, 2, 1, 1]), families)
    assert change == pytest.approx({"aircraft": 3, "ship": 0, "sonde": -0.5, "total": 7 / 6 - 1})


def test_bad_input_is_named():
    ones = np.ones(3)
    for arguments, message in [
        ((ones, np.ones(4), 1.0), "4 innovations"),
        ((ones, ones, 0.0), "above zero"),
        ((ones, ones * np.nan, 1.0), "finite value"),
        ((ones, ones, 1.0, ["a"]), "1 family names"),
        ((ones, ones, 1.0, ["a", "total", "a"]), "rename"),
    ]:
        with pytest.raises(InputError, match=message):
            observe_structures(*arguments)
