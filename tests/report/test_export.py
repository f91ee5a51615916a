import h5py
import numpy as np
import pytest
import xarray

import hpcsv
from hpcsv.report import export_vectors
from tests.support import command


def load(job, comm, **options):
    (path,) = export_vectors(job.output, comm=comm, **options)
    return xarray.load_dataset(path)


def area_mean(density, region_only=False):
    weights = xarray.DataArray(np.polynomial.legendre.leggauss(density.latitude.size)[1] / 2, dims="latitude")
    if region_only:
        lat, lon = density.latitude, density.longitude
        density = density.where((lat >= 30) & (lat <= 80) & ((lon <= 60) | (lon >= 300)), 0)
    return (density.mean("longitude") * weights).sum("latitude")


def test_qg_fields_have_unit_energy_and_grow_by_the_singular_value(qg, comm):
    data = load(qg, comm)

    def density(time):
        stream = data[f"{time}_streamfunction"]
        shear = stream.diff("level") / xarray.DataArray([700e3, 450e3], dims="level")
        return ((data[f"{time}_u"] ** 2 + data[f"{time}_v"] ** 2).sum("level") + (shear**2).sum("level")) / 2

    np.testing.assert_allclose(area_mean(density("initial")), 1, rtol=1e-9)
    np.testing.assert_allclose(area_mean(density("evolved"), True), data.singular_value**2, rtol=1e-6)
    # v = ∂ψ/∂x fixes the sign, the units and the direction of longitude.
    waves = np.fft.rfft(data.initial_streamfunction.values)
    slope = np.fft.irfft(1j * np.arange(waves.shape[-1]) * waves)
    np.testing.assert_allclose(
        slope / (6.371e6 * np.cos(np.radians(data.latitude.values))[:, None]), data.initial_v, atol=1e-9
    )
    assert data.initial_u.dims == ("vector", "level", "latitude", "longitude")
    assert (data.initial_t.units, data.evolved_hours, data.Conventions) == ("K", 12, "CF-1.8")


def test_the_command_writes_the_same_choice_on_three_ranks(qg, comm, tmp_path):
    done = command(3, "export", qg.output, "--to", tmp_path, "--count", 1, "--variable", "u", "--variable", "t")
    assert done.stdout == f"Wrote {tmp_path / 'north 1.nc'}\n"
    chosen = xarray.load_dataset(tmp_path / "north 1.nc")
    assert set(chosen.data_vars) == {"initial_u", "initial_t", "evolved_u", "evolved_t"}
    xarray.testing.assert_allclose(chosen, load(qg, comm)[list(chosen.data_vars)].isel(vector=[0]), atol=1e-10)


def test_primitive_fields_have_unit_energy_and_surface_pressure_follows_the_nonlinear_model(finished, comm):
    job = finished({"kind": "primitive", "truncation": 10, "levels": 3})
    data, gas = load(job, comm), 2 * 1004 / 7
    column = (data.initial_u**2 + data.initial_v**2 + 1004 / 300 * data.initial_t**2).mean("level")
    np.testing.assert_allclose(area_mean(column + gas * 300 * data.initial_lnsp**2) / 2, 1, rtol=1e-9)
    np.testing.assert_allclose(data.sigma, [1 / 6, 1 / 2, 5 / 6])

    model = hpcsv.build_model(job, comm)
    step = 1e-4 * hpcsv.load_vectors(job, "north 1", model).initial[0]
    surface = [field for field in model.fields if field.variable == "sp"]
    plus, minus = (
        model.grid_values(model.forecast(model.initial_state + each, 12), surface)[0] for each in (step, -step)
    )
    np.testing.assert_allclose(
        data.evolved_sp[0], (plus - minus) / 2e-4, atol=1e-6 * abs(data.evolved_sp[0]).max().item()
    )


def test_eady_vectors_come_with_their_streamfunction(finished, comm):
    job = finished({"kind": "eady"}, hours=48, region={})
    data = load(job, comm)
    with h5py.File(job.output / "north 1.h5") as file:
        np.testing.assert_array_equal(data.evolved, file["evolved"])

    def energy(stream):
        waves = np.fft.rfft(stream.values[..., :-1])
        wavenumbers = 2 * np.pi * np.arange(waves.shape[-1]) / 10
        return 20 * (abs(np.diff(waves, axis=1)) ** 2).sum((1, 2)) + (abs(wavenumbers * waves) ** 2).sum((1, 2)) / 20

    growth = np.sqrt(energy(data.evolved_streamfunction) / energy(data.initial_streamfunction))
    np.testing.assert_allclose(growth, 24.355811, rtol=1e-6)


def test_results_without_a_job_are_written_as_they_are(comm, tmp_path):
    matrix = np.random.default_rng(0).standard_normal((7, 12))
    hpcsv.singular_vectors(matrix, count=3, output=tmp_path, comm=comm)
    data = xarray.load_dataset(export_vectors(tmp_path, comm=comm)[0])
    np.testing.assert_allclose(data.initial.values @ matrix.T, data.evolved, atol=1e-10)
    np.testing.assert_allclose(data.singular_value, np.linalg.svd(matrix)[1][:3])
    with pytest.raises(hpcsv.InputError, match="no named variables"):
        export_vectors(tmp_path, variables=["u"], comm=comm)


def test_a_stage_that_left_the_job_is_noted_and_the_rest_is_written(finished, comm, capsys):
    job = finished({"kind": "eady"}, region={})
    table = {"output": "out", "model": {"kind": "eady"}, "stage": [{"name": "new", "count": 2, "hours": 6}]}
    hpcsv.run_job(hpcsv.job_from_table(table, job.folder), comm)
    assert [path.name for path in export_vectors(job.output, comm=comm)] == ["new.nc"]
    assert "north 1: left out" in capsys.readouterr().err
    with pytest.raises(hpcsv.InputError, match="no stage 'north 1'"):
        export_vectors(job.output, stages=["north 1"], comm=comm)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stages": ["nroth 1"]}, "did you mean 'north 1'"),
        ({"variables": ["vorticty"]}, "did you mean 'vorticity'"),
        ({"count": 0}, "at least 1"),
    ],
)
def test_bad_choices_name_the_mend(qg, comm, options, message):
    with pytest.raises(hpcsv.InputError, match=message):
        export_vectors(qg.output, comm=comm, **options)
