"""Whether observations can detect a structure function: the limit of the adapted 3D-Var, and correlations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcsv.core.errors import InputError
from hpcsv.core.layout import Array
from hpcsv.observability.adapted import checked_sigmas

TOTAL = "total"


@dataclass(frozen=True, eq=False)
class Observability:
    """What one set of observations says of structure functions vᵢ. Lupu and Gauthier (2011), sections 3 and 4."""

    count: int
    """The number of observations."""
    c1: Array
    """C₁ = (Hvᵢ)ᵀR⁻¹y′."""
    overlaps: Array
    """(Hvᵢ)ᵀR⁻¹(Hvⱼ)."""
    cost: float
    """J_o(0) = ½ y′ᵀR⁻¹y′."""

    @property
    def c2(self) -> Array:
        """C₂ = (Hvᵢ)ᵀR⁻¹(Hvᵢ)."""
        return np.diag(self.overlaps)

    @property
    def rho(self) -> Array:
        """ρ = C₁ / √(2 C₂ J_o(0)), equation 10. NaN where Hv or y′ is zero."""
        return _ratio(self.c1, np.sqrt(2 * self.c2 * self.cost))

    def amplitudes(self, sigma: float | Sequence[float] = np.inf) -> Array:
        """The α of the increment Σ αᵢvᵢ when B = Σ σᵢ²vᵢvᵢᵀ alone: for one function σ²C₁/(1 + σ²C₂), equation 9."""
        return self._covariance(sigma) @ self.c1

    def degrees_of_freedom(self, sigma: float | Sequence[float] = np.inf) -> float:
        """The degrees of freedom for signal tr(HK̃) of that analysis: for one function σ²C₂/(1 + σ²C₂)."""
        return float(np.trace(self._covariance(sigma) @ self.overlaps))

    def signal_to_noise(self, amplitude: float | Array | None = None) -> Array:
        """|α|√C₂, an amplitude over the noise in its estimate, for each function alone. α defaults to C₁/C₂."""
        return np.abs(_ratio(self.c1, self.c2) if amplitude is None else amplitude) * np.sqrt(self.c2)

    def _covariance(self, sigma: float | Sequence[float]) -> Array:
        """(Σ⁻² + overlaps)⁻¹, in which a function with σ = 0 has no part."""
        sigmas = checked_sigmas(sigma, self.c1.size)
        free = sigmas > 0
        precision = self.overlaps + np.diag(1 / np.where(free, sigmas, np.inf) ** 2)
        lengths = np.sqrt(np.diag(precision))
        scaling = np.outer(*2 * [free / np.where(lengths > 0, lengths, np.inf)])
        return scaling * np.linalg.pinv(scaling * precision, rcond=1e-12, hermitian=True)


def observe_structures(
    observed: Array, innovations: Array, errors: Array | float, families: Array | Sequence[str] | None = None
) -> dict[str, Observability]:
    """The observability for each family of observations, and last for all of them as "total".

    `observed` is Hv, or has one row for each function, and `innovations` is y′ = y − H(x_b). `errors` are
    standard deviations. All are whole, not spread over ranks.
    """
    rows = np.atleast_2d(observed)
    if rows.shape[1:] != innovations.shape:
        raise InputError(
            f"there are {innovations.size} innovations for {rows.shape[-1]} observed values: give one each"
        )
    rows, departures = _whitened(rows, errors), _whitened(innovations, errors)
    return {
        name: Observability(
            int(chosen.sum()),
            rows[:, chosen] @ departures[chosen],
            rows[:, chosen] @ rows[:, chosen].T,
            float(departures[chosen] @ departures[chosen]) / 2,
        )
        for name, chosen in _groups(families, innovations.size).items()
    }


def change_in_fit(
    adapted: Array, standard: Array, errors: Array | float, families: Array | Sequence[str] | None = None
) -> dict[str, float]:
    """ΔJ_o = J_o(adapted) / J_o(standard) − 1 by family, from the residuals y − Hx of two analyses.

    Lupu and Gauthier (2011), equation 12. It is negative where the adapted analysis fits better.
    """
    new, old = _whitened(adapted, errors) ** 2, _whitened(standard, errors) ** 2
    groups = _groups(families, standard.size)
    return {name: float(_ratio(new[chosen].sum(), old[chosen].sum())) - 1 for name, chosen in groups.items()}


def _whitened(values: Array, errors: Array | float) -> Array:
    if not np.all(np.asarray(errors) > 0) or not np.isfinite(values).all():
        raise InputError("every observation needs a finite value and an error above zero: leave out the others")
    return values / errors


def _groups(families: Array | Sequence[str] | None, count: int) -> dict[str, Array]:
    groups = {}
    if families is not None:
        labels = np.asarray(families, dtype=str)
        if labels.shape != (count,):
            raise InputError(f"there are {labels.size} family names for {count} observations: give one each")
        groups = {str(name): labels == name for name in np.unique(labels)}
        if TOTAL in groups:
            raise InputError(f"the family name '{TOTAL}' stands for all observations together: rename that family")
    return groups | {TOTAL: np.ones(count, dtype=bool)}


def _ratio(numerator: Array, denominator: Array) -> Array:
    return numerator / np.where(denominator > 0, denominator, np.nan)
