import numpy as np
import pytest

from hpcsv import ComputationError, InputError, Region, check_model
from hpcsv.models import Barotropic
from hpcsv.models.barotropic import BETA, LENGTH
from tests.support import on_ranks

FREE = {"relaxation_days": 0, "diffusion_hours": 0, "spin_up_days": 0}


def state_of(model, vorticity):
    return model.to_grid([model.fields[2]]).T @ vorticity.ravel() / vorticity.size


def test_a_rossby_wave_has_its_winds_and_its_phase_speed(comm):
    model = Barotropic(comm, 6, **FREE)
    axis = np.arange(model.grid.lon.size) * LENGTH / model.grid.lon.size
    east, north = 2 * np.pi / LENGTH * np.array([2, 3])
    phase, squared = east * axis + north * axis[:, None], east**2 + north**2
    later = model.forecast(state_of(model, -squared * 1e6 * np.sin(phase)), 37.5)
    phase = phase + BETA * east / squared * 37.5 * 3600
    expected = 1e6 * np.array([-north * np.cos(phase), east * np.cos(phase), -squared * np.sin(phase), np.sin(phase)])
    for values, wanted in zip(model.grid_values(later, model.fields), expected, strict=True):
        assert np.abs(values - wanted).max() < 1e-8 * np.abs(wanted).max()


def test_the_tendency_is_the_jacobian_of_an_independent_fft(comm):
    model = Barotropic(comm, 7, **FREE)
    state = 1e-6 * model.layout.random(1)
    u, v, vorticity, _ = model.grid_values(state, model.fields)
    wavenumber = 2j * np.pi * np.fft.fftfreq(len(u), LENGTH / len(u))
    dx, dy = (np.fft.ifft2(k * np.fft.fft2(vorticity)).real for k in (wavenumber, wavenumber[:, None]))
    expected = state_of(model, -u * dx - v * (dy + BETA))
    assert np.abs((model.forecast(state, 0.01 / 3600) - state) / 0.01 - expected).max() < 1e-5 * np.abs(expected).max()


def test_free_flow_keeps_energy_and_enstrophy(comm):
    model = Barotropic(comm, 10, 900, **FREE)
    start = 1e-6 * model.layout.random(2)
    end = model.forecast(start, 48)
    assert np.linalg.norm(end - start) > np.linalg.norm(start) / 2
    assert end @ end == pytest.approx(start @ start, rel=1e-7)
    assert end @ (model.energy.matrix @ end) == pytest.approx(start @ (model.energy.matrix @ start), rel=1e-7)


def test_the_zonal_mean_relaxes_to_the_basic_flow(comm):
    model = Barotropic(comm, 8, relaxation_days=2, diffusion_hours=0, spin_up_days=0)
    basic = model.grid_values(model.initial_state, [model.fields[2]])[0].mean(axis=1, keepdims=True)
    reached = model.grid_values(model.forecast(model.layout.zeros(), 48), [model.fields[2]])[0]
    assert np.abs(reached - (1 - np.exp(-1)) * basic).max() < 1e-7 * basic.max()


def test_the_built_in_flow_has_four_vortices(comm):
    model = Barotropic(comm)
    u, v, vorticity, _ = model.grid_values(model.initial_state, model.fields)
    cores = vorticity[:20].max(axis=0) > 1.2e-4
    assert vorticity.shape == (64, 64) and np.sum(cores & ~np.roll(cores, 1)) == 4
    assert 15 < np.hypot(u, v).max() < 30


def checked(comm):
    results = []
    for truncation in (2, 5):  # at 2, each of three ranks has one wave
        model = Barotropic(comm, truncation, spin_up_days=0.5, spin_up_truncation=7)
        failed = [check for check in check_model(model, 3, Region(lat=(0, 30))) if not check.passed]
        gradient = model.linearise(model.initial_state, 6).T @ model.layout.random(3)
        results.append((failed, model.layout.gather(model.initial_state), model.layout.gather(gradient)))
    return results


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_model_passes_its_checks_and_is_the_same_on_any_ranks(comm, ranks):
    for (failed, *arrays), (failed_alone, *alone) in zip(on_ranks(ranks, checked), checked(comm), strict=True):
        assert failed == failed_alone == []
        for array, wanted in zip(arrays, alone, strict=True):
            assert np.abs(array - wanted).max() < 1e-11 * np.abs(wanted).max()


def test_bad_options_and_a_blow_up_are_named(comm):
    for options in ({"truncation": 1}, {"time_step": 0}, {"spin_up_truncation": 5}, {"diffusion_hours": -1}):
        with pytest.raises(InputError, match=next(iter(options))):
            Barotropic(comm, **options)
    with pytest.raises(ComputationError, match="time_step below"):
        Barotropic(comm, 12, 86400, spin_up_days=30)
