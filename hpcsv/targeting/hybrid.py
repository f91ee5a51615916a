"""The 3D-Var and hybrid analyses of vorticity in Bishop et al. (2001), equations 21 to 23."""

import numpy as np

from hpcsv.assimilation.networks import with_default_errors
from hpcsv.core.errors import InputError
from hpcsv.core.grid import Field
from hpcsv.core.layout import Array
from hpcsv.core.observations import Observations
from hpcsv.targeting.geometry import Surface
from hpcsv.targeting.perturbations import Perturbations


def vorticity_correlation(distance_km: Array, length_km: float) -> Array:
    """Equation 22b: the scaled Laplacian of a Gaussian that falls to 0.1 at `length_km`."""
    exponent = np.log(0.1) * (distance_km / length_km) ** 2
    return np.exp(exponent) * (1 + exponent)


def hybrid_increment(
    perturbations: Perturbations,
    observations: Observations,
    innovations: Array,
    field: Field,
    weight: float,
    length_km: float = 500.0,
    variance: float | None = None,
) -> Array:
    """The increment (row, column) of `field`, on every rank, for data of that field at one time.

    The first-guess covariance is (1 − α)ZZᵀ + α a B with α = `weight`: 1 gives 3D-Var and 0 the ETKF. B is
    `vorticity_correlation`. Without a `variance` a, it is estimated from the innovations after Dee (1995),
    as their mean square less that of the observation errors.
    """
    table, grid = with_default_errors(observations), perturbations.grid
    if not (0 <= weight <= 1 and length_km > 0):
        raise InputError("the hybrid needs a weight from 0 to 1 and a length above zero")
    observed, reasons = perturbations.observe(table)
    alike = (table.variable == field.variable) & np.isclose(table.pressure_hpa, field.pressure_hpa) & (reasons == "")
    if not alike.all() or np.unique(table.hours).size != 1:
        raise InputError(f"the hybrid takes only data of {field.variable} at {field.pressure_hpa:g} hPa, at one time")
    if variance is None:
        variance = max(float(np.mean(innovations**2 - table.error**2)), 0.0)

    def static(lat: Array, lon: Array) -> Array:
        distance = Surface.of(grid).distance_km(lat[..., None], lon[..., None], table.lat, table.lon)
        return weight * variance * vorticity_correlation(distance, length_km)

    between = (1 - weight) * observed @ observed.T + static(table.lat, table.lon) + np.diag(table.error**2)
    solved = np.linalg.solve(between, innovations)
    from_members = perturbations.values(field, float(table.hours[0])) @ (observed.T @ solved)
    return perturbations.whole((1 - weight) * from_members + static(grid.lat[grid.rows, None], grid.lon) @ solved)
