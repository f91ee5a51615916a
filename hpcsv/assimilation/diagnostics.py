"""Where perturbations keep their energy, and how much of a forecast error they explain.

Barkmeijer et al. (1999), section 3. States are rows of this rank's parts. Energies are whole on every rank, with one
row a state, in m² s⁻².
"""

import numpy as np

from hpcsv.assimilation.background import fields_by_variable, require_sphere
from hpcsv.assimilation.observing import require_grid
from hpcsv.assimilation.stencils import WIND
from hpcsv.core.errors import InputError
from hpcsv.core.grid import Field
from hpcsv.core.layout import Array
from hpcsv.core.model import GriddedModel, Model, SphericalModel
from hpcsv.core.region import Region
from hpcsv.core.vectors import SingularVectors

_EVERYWHERE = Region()


def energy_spectrum(model: SphericalModel, states: Array) -> Array:
    """The total energy by total wavenumber, from 0 to the truncation."""
    modes = require_sphere(model).modes
    by_degree = modes.degree[:, None] == np.arange(modes.truncation + 1)
    return model.layout.sum(_energy_by_harmonic(model, states).sum(axis=1) @ by_degree)


def energy_by_level(model: GriddedModel, states: Array) -> tuple[Array, Array]:
    """The pressures of the wind levels in hPa, and the energy of each. A field between two levels counts for both."""
    fields, energies = _energy_by_field(model, states)
    levels = np.unique([field.pressure_hpa for field in [f for f in fields if f.variable in WIND] or fields])
    pressures = [field.pressure_hpa for field in fields]
    return levels, energies @ np.array([np.interp(pressures, levels, level) for level in np.eye(levels.size)]).T


def energy_by_variable(model: GriddedModel, states: Array) -> dict[str, Array]:
    """The energy in "wind" and in each other variable. In a model with divergence, "divergent_wind" stands apart."""
    fields, energies = _energy_by_field(model, states)
    parts: dict[str, Array] = {}
    for field, energy in zip(fields, energies.T, strict=True):
        name = "wind" if field.variable in WIND else field.variable
        parts[name] = parts.get(name, 0.0) + energy
    if isinstance(model, SphericalModel):
        places = fields_by_variable(model.modes)
        if divergent := places.get("divergence", places.get("velocity_potential")):
            parts["divergent_wind"] = model.layout.sum(
                _energy_by_harmonic(model, states)[:, divergent].sum(axis=(1, 2))
            )
            parts["wind"] = parts["wind"] - parts["divergent_wind"]
    return parts


def total_energy(model: Model, states: Array, region: Region = _EVERYWHERE) -> Array:
    """The total energy of each state inside the region."""
    measure = model.measure(region)
    return model.layout.sum(np.array([np.sum((measure @ state) ** 2) for state in np.atleast_2d(states)]))


def energy_growth(model: Model, vectors: SingularVectors, region: Region = _EVERYWHERE) -> Array:
    """Final energy in the region over initial energy everywhere. Under the energy norm, this is σ²."""
    return total_energy(model, vectors.evolved, region) / total_energy(model, vectors.initial)


def explained_error(model: Model, vectors: SingularVectors, error: Array, region: Region = _EVERYWHERE) -> Array:
    """The part of a forecast error's energy in the region that the first 1, 2, … evolved vectors explain."""
    energy = total_energy(model, error, region)[0]
    if not energy > 0:
        raise InputError("the forecast error is zero or not finite in the region, so no part of it can be explained")
    return np.cumsum(_projection(model, vectors, error, region)[1] ** 2) / energy


def pseudo_analysis_error(model: Model, vectors: SingularVectors, error: Array, region: Region = _EVERYWHERE) -> Array:
    """The pseudo-inverse of a forecast error: Σ aᵢvᵢ, where Σ aᵢMvᵢ fits the error best in the region's energy.

    Barkmeijer et al. (1999), equation 8.
    """
    factor, components = _projection(model, vectors, error, region)
    return np.linalg.solve(factor.T, components) @ vectors.initial


def _projection(model: Model, vectors: SingularVectors, error: Array, region: Region) -> tuple[Array, Array]:
    """The Cholesky factor of the evolved vectors' Gram matrix, and the error's components in the basis that it gives.

    The vectors need not be orthogonal, which they are only in the region of their own stage.
    """
    measure = model.measure(region)
    weighted = (measure.T @ measure).each(vectors.evolved)
    try:
        factor = np.linalg.cholesky(model.layout.gram(weighted, vectors.evolved))
    except np.linalg.LinAlgError:
        raise InputError(f"the evolved vectors are not independent in the region ({region}): use fewer") from None
    return factor, np.linalg.solve(factor, model.layout.sum(weighted @ error))


def _energy_by_harmonic(model: SphericalModel, states: Array) -> Array:
    """The terms of xᵀEx on this rank: state, field, harmonic."""
    states = np.atleast_2d(states)
    return np.pad(states * model.energy.matrix.each(states), ((0, 0), (0, 1)))[:, model.modes.slots]


def _energy_by_field(model: GriddedModel, states: Array) -> tuple[list[Field], Array]:
    require_grid(model)
    grid = model.grid
    fields = [field for field in model.fields if field.energy_weight]
    to_grid, states = model.to_grid(fields), np.atleast_2d(states)
    squares = np.empty((len(states), len(fields)))
    for state, square in zip(states, squares, strict=True):
        square[:] = np.mean((to_grid @ state).reshape(grid.shape(len(fields))) ** 2, axis=2) @ grid.weights[grid.rows]
    return fields, model.layout.sum(squares) * [field.energy_weight for field in fields]
