"""The adapted 3D-Var: a background covariance with extra variance along structure functions."""

from collections.abc import Sequence

import numpy as np

from hpcsv.core.errors import InputError
from hpcsv.core.layout import Array
from hpcsv.core.norm import Norm
from hpcsv.core.operator import Operator


def normalise_structures(background: Norm, structures: Array) -> Array:
    """v = f / (fᵀB⁻¹f)^(1/2) for one function f, or for each row. Lupu and Gauthier (2011), section 2b."""
    rows = np.atleast_2d(structures)
    return (rows / _in_control_space(background, rows)[1][:, None]).reshape(structures.shape)


def adapted_background(background: Norm, structures: Array, sigma: float | Sequence[float]) -> Norm:
    """B̃ = B + Σᵢ σᵢ² vᵢvᵢᵀ for the normalised structure functions vᵢ, as a change of variable.

    Its root is B^(1/2) (I + SᵀS)^(1/2), where S has the rows σᵢB^(-1/2)vᵢ. For one function that is the
    B^(1/2) [I + (√(σ² + 1) − 1) ṽṽᵀ] of Lupu and Gauthier (2011), equations 4 to 6. Several need not be
    orthogonal or even independent. A variational analysis with B̃ in place of B has the gain of their equation 7.
    """
    control, lengths = _in_control_space(background, np.atleast_2d(structures))
    sigmas = checked_sigmas(sigma, len(control))
    if not np.isfinite(sigmas).all():
        raise InputError("sigma must be finite in an adapted background: for the limit, use Observability.amplitudes")
    layout = background.root.domain
    scaled = control * (sigmas / lengths)[:, None]
    values, directions = np.linalg.eigh(layout.gram(scaled, scaled))
    rows, roots = directions.T @ scaled, np.sqrt(1 + np.maximum(values, 0))

    def update(factors: Array) -> Operator:
        return Operator.symmetric(layout, lambda x: x + (factors * layout.sum(rows @ x)) @ rows)

    # 1/(√(1 + λ) + 1) is (√(1 + λ) − 1)/λ, in a form that holds at λ = 0.
    widen, narrow = update(1 / (roots + 1)), update(-1 / (roots * (roots + 1)))
    assert background.inverse_root is not None
    # Rounded sums, because their last digits depend on the ranks.
    marks = layout.sum(scaled @ layout.random(0))
    identity = {"background": dict(background.identity), "structures": [f"{mark:.6g}" for mark in marks]}
    return Norm(background.root @ widen, narrow @ background.inverse_root, identity=identity)


def checked_sigmas(sigma: float | Sequence[float], count: int) -> Array:
    sigmas = np.asarray(sigma, dtype=np.float64)
    if sigmas.shape not in ((), (count,)) or not (sigmas >= 0).all():
        raise InputError(f"sigma must be one number or {count}, one for each structure function, and not negative")
    return np.broadcast_to(sigmas, count)


def _in_control_space(background: Norm, rows: Array) -> tuple[Array, Array]:
    """B^(-1/2) f for each row, and its length."""
    if background.inverse_root is None or background.hessian is not None:
        raise InputError("structure functions are measured by B⁻¹: give a background covariance with an inverse_root")
    control = background.inverse_root.each(rows)
    lengths = np.sqrt(background.root.domain.sum(np.sum(control**2, axis=1)))
    if not (np.isfinite(lengths) & (lengths > 0)).all():
        raise InputError("a structure function is zero or not finite, so it has no direction: leave it out")
    return control, lengths
