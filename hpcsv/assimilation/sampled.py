"""A background covariance estimated from forecast differences (the NMC method)."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from hpcsv.assimilation.background import across_fields, balanced, fields_by_variable, fingerprint, require_sphere
from hpcsv.core.errors import InputError
from hpcsv.core.layout import Array
from hpcsv.core.model import SphericalModel
from hpcsv.core.norm import Norm
from hpcsv.core.operator import Operator


def sampled_background(model: SphericalModel, differences: Iterable[Array], scale: float = 1.0) -> Norm:
    """The homogeneous and isotropic covariance of `scale` times the given states, whose mean is not removed.

    The differences lose their balanced part. Each variable then gets a covariance between its levels for each total
    wavenumber n, from the 2n + 1 harmonics of every sample, so that a single difference is enough.
    """
    modes, layout = require_sphere(model).modes, model.layout
    if not 0 < scale < np.inf:
        raise InputError(f"scale = {scale:g} must be above zero")
    unbalance = 2.0 * Operator.identity(layout) - model.balance()
    degrees = np.arange(modes.truncation + 1)
    products, count = np.zeros((degrees.size, len(modes.fields), len(modes.fields))), 0
    for difference in differences:
        table = np.append(unbalance @ (scale * difference), 0.0)[modes.slots]
        count += 1
        for degree in degrees:
            harmonics = table[:, modes.degree == degree]
            products[degree] += harmonics @ harmonics.T
    products = layout.sum(products)
    if not count or not np.isfinite(products).all():
        raise InputError("a sampled background needs at least one forecast difference, with finite values")

    draws = count * (2 * degrees + 1)
    roots, inverses = np.zeros((2, *products.shape))
    for name, places in fields_by_variable(modes).items():
        block = np.ix_(degrees, np.array(places), np.array(places))
        covariances = products[block] / draws[:, None, None]
        if not np.einsum("nii->ni", covariances).any(axis=0).all():
            raise InputError(f"the forecast differences are zero in '{name}' on some level: use forecasts that differ")
        deviations, correlations = _regularised(covariances, draws)
        factors = np.linalg.cholesky(correlations)
        roots[block] = deviations[:, :, None] * factors
        inverses[block] = np.linalg.inv(factors) / deviations[:, None, :]
    norm = balanced(model, across_fields(model, roots), across_fields(model, inverses), {})
    return dataclasses.replace(norm, identity={"background": "sampled", "draws": fingerprint(model, norm.root)})


def _regularised(covariances: Array, draws: Array) -> tuple[Array, Array]:
    """Standard deviations and positive definite correlations, by degree.

    The lowest degrees have fewer draws than levels, so each correlation leans on the mean over all degrees, which
    counts as one draw a level.
    """
    levels = covariances.shape[1]
    variances = np.einsum("nii->ni", covariances)
    deviations = np.sqrt(np.maximum(variances, 1e-14 * variances.max(axis=0)))
    correlations = covariances / deviations[:, :, None] / deviations[:, None, :]
    trust = (draws / (draws + levels))[:, None, None]
    blended = (1 - 1e-8) * (trust * correlations + (1 - trust) * np.average(correlations, axis=0, weights=draws))
    blended[:, np.arange(levels), np.arange(levels)] = 1.0
    return deviations, blended
