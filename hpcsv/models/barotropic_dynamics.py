"""The barotropic vorticity equation, its tangent-linear form and its adjoint."""

from collections.abc import Callable

import numpy as np

from hpcsv.core.layout import Array
from hpcsv.models.barotropic_fourier import PlaneTransform

_ADVANCE = (0.0, 0.5, 0.5, 1.0)
_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class VorticityEquation:
    """∂ζ/∂t = −J(ψ, ζ) − β ∂ψ/∂x − D(ζ − ζ₀) on Fourier coefficients, with ∇²ψ = ζ and D diagonal.

    The Jacobian is formed as ∂xy(v² − u²) + (∂xx − ∂yy)(uv), which needs four transforms instead of five.
    Time steps are classical fourth-order Runge–Kutta.
    """

    def __init__(self, transform: PlaneTransform, beta: float, damping: Array, basic: Array) -> None:
        self.transform, self._beta, self._damping = transform, beta, damping
        self._forcing = damping * basic
        squared = transform.kx2 + transform.ky2
        self.inverse_laplacian = -1 / np.where(squared > 0, squared, np.inf)
        self._scale = 1 / transform.points**2
        self._shear = (transform.kx2 - transform.ky2) * self._scale

    def winds(self, vorticity: Array) -> tuple[Array, Array]:
        """u and v on the grid."""
        transform, stream = self.transform, self.inverse_laplacian * vorticity
        values = transform.synthesise(np.stack([-transform.d_dy(stream), transform.d_dx(stream)], axis=1))
        return values[:, 0], values[:, 1]

    def advance(self, vorticity: Array, step: float, stages: list[Array] | None = None) -> Array:
        """One nonlinear step. The four states at which it takes tendencies are added to `stages`."""

        def tendency(_: int, state: Array) -> Array:
            if stages is not None:
                stages.append(state)
            u, v = self.winds(state)
            return self._tendency(state, v * v - u * u, u * v) + self._forcing

        return _runge_kutta(tendency, vorticity, step)

    def advance_tangent(self, change: Array, step: float, stages: list[Array]) -> Array:
        def tendency(stage: int, state: Array) -> Array:
            (u, v), (du, dv) = self.winds(stages[stage]), self.winds(state)
            stretch: Array = v * dv - u * du
            return self._tendency(state, 2 * stretch, u * dv + v * du)

        return _runge_kutta(tendency, change, step)

    def advance_adjoint(self, gradient: Array, step: float, stages: list[Array]) -> Array:
        # The tableau is its own mirror image, so the adjoint is the same scheme with the stages reversed.
        return _runge_kutta(lambda stage, state: self._adjoint_tendency(stages[3 - stage], state), gradient, step)

    def _tendency(self, vorticity: Array, stretch: Array, shear: Array) -> Array:
        transform = self.transform
        stresses = transform.project(np.stack([stretch, shear], axis=1))
        flux = self._scale * transform.d_dy(stresses[:, 0]) + self._beta * self.inverse_laplacian * vorticity
        return self._shear * stresses[:, 1] - transform.d_dx(flux) - self._damping * vorticity

    def _adjoint_tendency(self, trajectory: Array, gradient: Array) -> Array:
        transform = self.transform
        u, v = self.winds(trajectory)
        flux = transform.d_dx(gradient)
        values = transform.synthesise(np.stack([-self._scale * transform.d_dy(flux), self._shear * gradient], axis=1))
        stretch, shear = values[:, 0], values[:, 1]
        winds = transform.project(np.stack([v * shear - 2 * u * stretch, u * shear + 2 * v * stretch], axis=1))
        stream = transform.d_dy(winds[:, 0]) - transform.d_dx(winds[:, 1]) + self._beta * flux
        return self.inverse_laplacian * stream - self._damping * gradient


def _runge_kutta(tendency: Callable[[int, Array], Array], state: Array, step: float) -> Array:
    result, slope = state.copy(), state
    for stage, (advance, weight) in enumerate(zip(_ADVANCE, _WEIGHTS, strict=True)):
        slope = tendency(stage, state + (advance * step) * slope if stage else state)
        result += (weight * step) * slope
    return result
