import numpy as np
import pytest

from hpcsv.core.errors import InputError
from hpcsv.core.grid import GRAVITY
from hpcsv.core.region import Region
from hpcsv.ensemble import Quantity, sample_perturbations, scale_to_analysis_error
from hpcsv.models import Eady, QuasiGeostrophic
from hpcsv.singular import solve


def test_the_members_peak_at_alpha_times_the_analysis_error(comm):
    model = QuasiGeostrophic(comm, truncation=8)
    vectors = solve(model, 3, 12)
    scale = scale_to_analysis_error(model, vectors.initial, {"t": 50.0, "u": {800: 1.0, 200: 3.0}}, alpha=0.6)
    winds = [field for field in model.fields if field.variable == "u"]
    rows = scale * sample_perturbations(vectors, model.energy, 4000)[::2]
    deviation = model.to_grid(winds).each(rows).std(axis=0).reshape(3, -1)
    errors = np.array([3, 3 - 2 * np.log(2.5) / np.log(4), 1])
    assert (deviation / errors[:, None]).max() == pytest.approx(0.6, rel=0.05)
    whole = np.broadcast_to(errors[:, None, None], model.grid.shape(3))
    assert scale_to_analysis_error(model, vectors.initial, {"u": whole}, 0.6) == pytest.approx(scale)
    for bad, message in [({"q": 1.0}, "model lacks"), ({"u": 0.0}, "above zero")]:
        with pytest.raises(InputError, match=message):
            scale_to_analysis_error(model, vectors.initial, bad, 0.6)


def test_a_quantity_is_an_area_mean_on_the_nearest_level(comm):
    model = QuasiGeostrophic(comm, truncation=8)
    height, change = Quantity(model, "height", 850, Region(lat=(30, 90))), model.energy.root @ model.layout.random(0)
    (field,) = (field for field in model.fields if (field.variable, field.pressure_hpa) == ("z", 800))
    north = model.grid.lat[model.grid.rows] >= 30
    values = (model.to_grid([field]) @ change).reshape(model.grid.shape(1))[0, north] / GRAVITY
    mean_square = np.average(np.mean(values**2, axis=1), weights=model.grid.weights[model.grid.rows][north])
    assert (height.name, height.units) == ("height_800", "m")
    assert height.distance([model.initial_state + change], model.initial_state) ** 2 == pytest.approx(mean_square)
    with pytest.raises(InputError, match="did you mean 'height'"):
        Quantity(model, "hieght")
    with pytest.raises(InputError, match="without a grid"):
        Quantity(Eady(comm))
