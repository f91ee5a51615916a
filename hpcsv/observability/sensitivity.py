"""Structure functions from the adjoint model: gradients of a forecast aspect, and key analysis errors."""

from dataclasses import dataclass

import numpy as np

from hpcsv.core.errors import InputError
from hpcsv.core.grid import Field
from hpcsv.core.layout import Array
from hpcsv.core.model import GriddedModel, Model, SphericalModel
from hpcsv.core.operator import Operator
from hpcsv.core.region import Region

_ROTATIONAL = ("streamfunction", "vorticity")
_HALVINGS = 8


def aspect_gradient(
    model: GriddedModel, hours: float, field: Field, region: Region | None = None, *, state: Array | None = None
) -> Array:
    """E⁻¹Mᵀ∇J, the initial change that raises J most for its energy, where J is a forecast field's regional mean."""
    grid, region = model.grid, region or Region()
    area = region.contains(grid.lat[:, None], grid.lon) * grid.weights[:, None]
    if not area.any():
        raise InputError(f"the region ({region}) holds no grid point of the model: widen it")
    state = model.initial_state if state is None else state
    observed = model.to_grid([field]) @ model.linearise(state, hours) @ model.energy.root
    return model.energy.root @ (observed.T @ (area / area.sum())[grid.rows].ravel())


@dataclass(frozen=True, eq=False)
class KeyAnalysisError:
    """A change to the initial state, and the energy of the nonlinear forecast's error without and with it."""

    correction: Array
    error_before: float
    error_after: float


def key_analysis_error(
    model: Model,
    verifying: Array,
    hours: float,
    region: Region | None = None,
    *,
    state: Array | None = None,
    balanced: bool = False,
    iterations: int = 5,
) -> KeyAnalysisError:
    """The correction δ that a few descent steps find for J = |F (forecast(x + δ) − verifying)|², F = E^(1/2) P.

    Lupu and Gauthier (2011), section 5. The steps are conjugate gradients in the energy norm on the linearised J.
    Stopping early keeps δ in the growing directions. It is then halved, if need be, until the nonlinear error falls.
    With `balanced`, δ is a rotational wind with the mass field that balances it. x is `state`, by default the
    model's initial one.
    """
    if iterations < 1:
        raise InputError(f"iterations = {iterations} must be at least 1")
    state, measure = model.initial_state if state is None else state, model.measure(region or Region())
    root = _balanced(model) @ model.energy.root if balanced else model.energy.root

    def misfit(correction: Array) -> Array:
        return measure @ (verifying - model.forecast(state + correction, hours))

    residual = misfit(model.layout.zeros())
    before = measure.range.dot(residual, residual)
    correction = root @ _least_squares(measure @ model.linearise(state, hours) @ root, residual, iterations)
    for _ in range(_HALVINGS):
        after = measure.range.norm(misfit(correction)) ** 2
        if after < before:
            return KeyAnalysisError(correction, before, after)
        correction = correction / 2
    raise InputError(
        f"no correction reduces the {hours:g}-hour forecast error (energy {before:.3g}): it is zero, or far from "
        "linear. Check the time of the verifying analysis, or shorten hours"
    )


def _least_squares(matrix: Operator, target: Array, iterations: int) -> Array:
    """Exactly so many steps of conjugate gradients on the normal equations, unless they are solved sooner."""
    control = matrix.domain
    solution, direction, previous = control.zeros(), control.zeros(), np.inf
    floor = 0.0
    for _ in range(iterations):
        descent = matrix.T @ target
        size = control.dot(descent, descent)
        if not size > floor:
            break
        floor = floor or 1e-24 * size
        direction = descent + size / previous * direction
        image = matrix @ direction
        step = size / matrix.range.dot(image, image)
        solution, target, previous = solution + step * direction, target - step * image, size
    return solution


def _balanced(model: Model) -> Operator:
    if not isinstance(model, SphericalModel):
        raise InputError("a balanced key analysis error needs a spectral model of the globe: leave out balanced")
    slots = model.modes.slots[[field.variable in _ROTATIONAL for field in model.modes.fields]]
    rotational = model.layout.zeros()
    rotational[slots[slots >= 0]] = 1
    return model.balance() @ Operator.diagonal(model.layout, rotational)
