import pytest

from hpcsv.assimilation import energy_by_variable, isotropic_background, total_energy
from hpcsv.core.errors import InputError
from hpcsv.core.grid import GRAVITY
from hpcsv.core.region import Region
from hpcsv.ensemble import Quantity
from hpcsv.ensemble.quantity import nearest_field
from hpcsv.models import Eady, PrimitiveEquations, QuasiGeostrophic
from hpcsv.observability import aspect_gradient, key_analysis_error

COAST = Region(lat=(30, 50), lon=(-85, -55))


def true_forecast(model, hours, size=1.0):
    error = isotropic_background(model).root @ model.layout.random(1)
    return model.forecast(model.initial_state + size * error, hours)


def error_energy(model, correction, verifying, hours, region):
    return total_energy(model, model.forecast(model.initial_state + correction, hours) - verifying, region)[0]


@pytest.mark.parametrize("region", [Region(), Region(lat=(25, 90)), COAST])
def test_key_analysis_errors_reduce_the_nonlinear_forecast_error(comm, region):
    model = QuasiGeostrophic(comm, truncation=21)
    verifying = true_forecast(model, 24)
    key = key_analysis_error(model, verifying, 24, region)
    before, after = (error_energy(model, change, verifying, 24, region) for change in (0, key.correction))
    assert (key.error_before, key.error_after) == pytest.approx((before, after))
    assert after < 0.2 * before
    assert after < key_analysis_error(model, verifying, 24, region, iterations=1).error_after


def test_the_balanced_correction_has_no_divergence_and_a_balanced_mass_field(comm):
    model = PrimitiveEquations(comm, truncation=10, levels=4)
    verifying = true_forecast(model, 24)
    free, balanced = (key_analysis_error(model, verifying, 24, balanced=choice) for choice in (False, True))
    assert error_energy(model, balanced.correction, verifying, 24, Region()) < 0.7 * balanced.error_before
    assert energy_by_variable(model, free.correction)["divergent_wind"] > 0
    assert energy_by_variable(model, balanced.correction)["divergent_wind"] == 0
    unbalanced = 2 * balanced.correction - model.balance() @ balanced.correction
    assert energy_by_variable(model, unbalanced)["t"] < 1e-20 * energy_by_variable(model, balanced.correction)["t"]


def test_no_error_and_no_balance_are_refused(comm):
    model = Eady(comm)
    with pytest.raises(InputError, match="no correction reduces"):
        key_analysis_error(model, model.layout.zeros(), 24)
    with pytest.raises(InputError, match="leave out balanced"):
        key_analysis_error(model, model.layout.random(0), 24, balanced=True)


def test_the_gradient_predicts_the_change_of_the_nonlinear_aspect(comm):
    model = QuasiGeostrophic(comm, truncation=21)
    gradient = aspect_gradient(model, 24, nearest_field(model, "z", 850), COAST)
    height, change = Quantity(model, "height", 850, COAST), 1e-4 * (model.energy.root @ model.layout.random(2))
    plus, minus = (height.values(model.forecast(model.initial_state + each, 24)) for each in (change, -change))
    assert gradient @ (model.energy.matrix @ change) == pytest.approx(GRAVITY * (plus - minus) @ height.weights / 2)
    with pytest.raises(InputError, match="no grid point"):
        aspect_gradient(model, 24, model.fields[0], Region(lat=(0.1, 0.2)))
