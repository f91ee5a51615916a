"""Gaussian initial perturbations in subspaces, in plus and minus pairs."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from hpcsv.core.errors import InputError
from hpcsv.core.layout import Array, Layout
from hpcsv.core.norm import Norm
from hpcsv.core.parallel import tell
from hpcsv.core.vectors import SingularVectors

OVERLAP_LIMIT = 0.1
_INITIAL, _EVOLVED, _RANDOM = range(3)  # independent streams of one seed


def sample_perturbations(
    stages: SingularVectors | Sequence[SingularVectors],
    norm: Norm,
    members: int,
    seed: int = 0,
    names: Sequence[str] | None = None,
) -> Array:
    """Draws with covariance Σₖ A_p(Lₖ), where Lₖ is the span of the initial vectors of stage k.

    That is A_p(L) = P(L) A P(L)ᵀ of their sum L if the stages are A⁻¹-orthogonal, and a warning says
    when they are not. Leutbecher (2007), equations 1 and 6. Each row is one member, and each odd row
    is minus the one before. More members leave the earlier ones as they are.
    """
    stages = [stages] if isinstance(stages, SingularVectors) else stages
    if not stages:
        raise InputError("an ensemble needs at least one set of singular vectors")
    layout = norm.root.range
    labels = names or [str(number + 1) for number in range(len(stages))]
    for (first, one), (second, other) in combinations(zip(labels, stages, strict=True), 2):
        cosine = subspace_overlap(one, other, norm)
        if cosine > OVERLAP_LIMIT:
            tell(
                layout.comm,
                f"warning: the stages '{first}' and '{second}' are not orthogonal (cosine {cosine:.2f}), so one "
                f"direction gets {cosine:.0%} too much variance: give '{second}' orthogonal_to = [\"{first}\"]",
            )
    draws = [_draw(stage.initial, layout, members, seed, _INITIAL, index) for index, stage in enumerate(stages)]
    return _in_pairs(np.sum(draws, axis=0))


def subspace_overlap(first: SingularVectors, second: SingularVectors, norm: Norm) -> float:
    """The largest A⁻¹ cosine between a direction in one initial subspace and a direction in the other."""
    cosines = norm.root.domain.gram(first.control, norm.metric.each(second.control))
    return float(np.linalg.norm(cosines, 2))


def evolved_perturbations(evolved: Array, energy: Norm, members: int, mean_energy: float, seed: int = 0) -> Array:
    """Pairs in the span of the rows of `evolved`, with equal variance in all its directions by the energy norm.

    These are the ep of Barkmeijer et al. (1999), equation 9. Their expected energy is `mean_energy`.
    """
    layout = energy.root.range
    weighted = energy.matrix.each(evolved)
    lengths = np.sqrt(layout.sum(np.sum(evolved * weighted, axis=1)))
    if not (lengths > 0).all():
        raise InputError("an evolved vector is zero or not finite: use fewer of them")
    values, directions = np.linalg.eigh(layout.gram(evolved, weighted) / np.outer(lengths, lengths))
    kept = values > 1e-10 * values[-1]  # two stages may evolve into the same structure
    basis = (directions[:, kept] / np.sqrt(values[kept])).T @ (evolved / lengths[:, None])
    return _in_pairs(np.sqrt(mean_energy / len(basis)) * _draw(basis, layout, members, seed, _EVOLVED))


def random_perturbations(norm: Norm, members: int, seed: int = 0) -> Array:
    """Pairs Lξ with white noise ξ, as a control: white in energy for the energy norm, of covariance B for B."""
    control = norm.root.domain
    noise = np.array([control.random(seed, _RANDOM, pair) for pair in _pairs(members, seed)])
    return _in_pairs(norm.root.each(noise))


def _draw(basis: Array, layout: Layout, members: int, seed: int, *stream: int) -> Array:
    """One combination Σ cᵢvᵢ of the rows a pair, with independent standard normal cᵢ.

    c = (VVᵀ)^(-1/2) Vξ for white noise ξ turns with the basis. So a draw depends neither on the signs that an
    eigensolver happened to give its vectors, nor on how it split a repeated singular value.
    """
    projections = layout.sum(np.array([basis @ layout.random(seed, *stream, pair) for pair in _pairs(members, seed)]))
    values, directions = np.linalg.eigh(layout.gram(basis, basis))
    return projections @ (directions / np.sqrt(values)) @ directions.T @ basis


def _pairs(members: int, seed: int) -> range:
    if members < 2 or members % 2:
        raise InputError(f"members = {members} must be even and at least 2, since they come in plus and minus pairs")
    if seed < 0:
        raise InputError(f"seed = {seed} must not be negative")
    return range(members // 2)


def _in_pairs(draws: Array) -> Array:
    return np.stack([draws, -draws], axis=1).reshape(2 * len(draws), draws.shape[1])
