"""How large the perturbations should be: against an analysis error, or for a wanted spread."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from hpcsv.core.errors import ComputationError, InputError, suggest
from hpcsv.core.layout import Array
from hpcsv.core.model import GriddedModel

_MAX_TRIALS = 12


def scale_to_analysis_error(
    model: GriddedModel,
    vectors: Array,
    errors: Mapping[str, float | Mapping[float, float] | Array],
    alpha: float,
) -> float:
    """The factor with which the standard deviation of draws from `vectors` peaks at α times the analysis error.

    Barkmeijer et al. (1999), section 4. `vectors` holds the initial vectors of all stages as rows. `errors`
    gives a standard deviation for each variable to compare: one number, numbers by pressure in hPa (interpolated
    in its logarithm), or an array in `grid.shape(levels of that variable)`.
    """
    grid, largest = model.grid, 0.0
    for variable, error in errors.items():
        fields = [field for field in model.fields if field.variable == variable]
        if not fields:
            known = dict.fromkeys(field.variable for field in model.fields)
            raise InputError(f"analysis_error names '{variable}', which the model lacks; {suggest(variable, known)}")
        if isinstance(error, Mapping):
            levels = sorted(error)
            wanted = np.log([field.pressure_hpa for field in fields])
            error = np.interp(wanted, np.log(levels), [error[level] for level in levels])[:, None, None]
        if not all(grid.comm.allgather(bool(np.all(np.asarray(error) > 0)))):
            raise InputError(f"the analysis error of {variable} must be above zero everywhere")
        to_grid = model.to_grid(fields)
        variance = to_grid.range.zeros()
        for vector in vectors:
            variance += (to_grid @ vector) ** 2
        largest = max(largest, np.max(np.sqrt(variance).reshape(grid.shape(len(fields))) / error, initial=0.0))
    largest = max(grid.comm.allgather(largest))
    if largest == 0:
        raise InputError("the vectors are zero in every variable of analysis_error: name one that they perturb")
    return alpha / float(largest)


def tune_scale(spread_of: Callable[[float], float], wanted: float, guess: float, tolerance: float = 0.01) -> float:
    """The factor at which `spread_of(factor)`, a nonlinear ensemble's spread, is within `tolerance` of `wanted`.

    It takes secant steps in logarithms, where the relation is nearly a line of slope 1.
    """
    scale, slope = guess, 1.0
    previous = None
    for _ in range(_MAX_TRIALS):
        # Rounded, so that a restart on other ranks tries the same factors and finds their forecasts stored.
        scale = float(f"{scale:.4g}")
        spread = spread_of(scale)
        if not 0 < spread < math.inf:
            raise ComputationError(
                f"the spread is {spread:g} at scale {scale:g}: tune a field that the vectors perturb"
            )
        if abs(spread / wanted - 1) <= tolerance:
            return scale
        if previous is not None and scale != previous[0]:
            slope = math.log(spread / previous[1]) / math.log(scale / previous[0])
        previous = scale, spread
        if slope < 0.1 and spread < wanted:
            break
        step = math.log(wanted / spread) / max(slope, 0.1)
        # A modest step up keeps the model stable; a step down is always safe.
        scale *= math.exp(min(step, math.log(4)))
    raise ComputationError(
        f"the spread does not reach {wanted:g}; the last trial gave {spread:.4g}. It saturates near the model's "
        "own variability: ask for less, or set the scale yourself"
    )
