"""Proof that a solve has missed no eigenvalue, such as the second copy of a repeated one.

A Krylov method sees one direction of each eigenspace. Let (θ, Y) be the Ritz pairs of all that was
integrated, and R their residuals. By Haynsworth's inertia formula, the pencil has as many eigenvalues
above a threshold τ as there are θ above it, plus those of the Schur complement

    S = K + R (τ − θ)⁻¹ Rᵀ   on the complement of Y.

A few Lanczos steps on S from a random vector bound that vector's share above τ by 1 / Σ pⱼ(τ)², where pⱼ
are the Lanczos polynomials. Once this is far below the share that any one direction has, S has none.
"""

from collections.abc import Callable

import numpy as np

from hpcsv.core.layout import Array
from hpcsv.singular.pencil import Pencil, RitzPairs
from hpcsv.singular.subspace import Subspace

RISK = 1e-4
"""About the chance that the random vector has too little of a missed direction to reveal it."""


def find_missed(
    pencil: Pencil, found: RitzPairs, threshold: float, seed: int, before_step: Callable[[], None]
) -> Array | None:
    """A vector rich in an eigenvalue above `threshold` that `found` lacks, or None if there is none."""
    layout = pencil.layout
    known = pencil.journal_pairs(pencil.growth.reach)
    above = known.above(threshold)
    if above > found.above(threshold):
        return found.space.complement @ known.space.basis[:above].sum(axis=0)

    def schur_complement(x: Array) -> Array:
        coupling = layout.sum(known.residuals @ x) / (threshold - known.values)
        return known.space.complement.T @ (pencil.growth @ x + coupling @ known.residuals)

    space: Subspace = known.space
    direction = layout.random(seed)
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    earlier, latest, evidence = 0.0, 1.0, 1.0
    while True:
        space, added = space.extended(direction[None], pencil.metric, vanishing=1e-11)
        if added.size == 0:
            return None
        if diagonal:
            off_diagonal.append(layout.dot(space.duals[-1], direction))
            earlier, latest = latest * off_diagonal[-1], _next_polynomial(threshold, diagonal, earlier, latest)
            latest /= off_diagonal[-1]
            evidence += latest**2
            if evidence > layout.size / RISK**2:
                return None
        before_step()
        image = schur_complement(space.basis[-1])
        diagonal.append(layout.dot(space.basis[-1], image))
        if _next_polynomial(threshold, diagonal, earlier, latest) < 0:  # Sturm: a Ritz value has passed τ
            tridiagonal = np.diag(diagonal) + np.diag(off_diagonal, -1)
            weights = layout.comm.bcast(np.linalg.eigh(tridiagonal)[1][:, -1])
            return found.space.complement @ (weights @ space.basis[len(known) :])
        direction = pencil.inverse_metric @ image


def _next_polynomial(threshold: float, diagonal: list[float], earlier: float, latest: float) -> float:
    """βⱼ pⱼ₊₁(τ), from `latest` = pⱼ(τ) and `earlier` = βⱼ₋₁ pⱼ₋₁(τ)."""
    return (threshold - diagonal[-1]) * latest - earlier
