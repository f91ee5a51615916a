"""Gaussian quadrature and the associated Legendre functions."""

import numpy as np

from hpcsv.core.layout import Array


def gaussian_nodes(count: int) -> tuple[Array, Array]:
    """μ = sin(latitude) from south to north, and weights that sum to 1, by Newton's method."""
    mu = -np.cos(np.pi * (np.arange(count) + 0.75) / (count + 0.5))
    for _ in range(5):
        below, value = np.ones(count), mu
        for n in range(2, count + 1):
            below, value = value, ((2 * n - 1) * mu * value - (n - 1) * below) / n
        slope = count * (below - mu * value) / ((1 - mu) * (1 + mu))
        mu = mu - value / slope
    return mu, 1 / ((1 - mu) * (1 + mu) * slope**2)


def coupling(degree: Array, order: Array) -> Array:
    """ε(n, m) of the recurrence μ Pₙ = εₙ₊₁ Pₙ₊₁ + εₙ Pₙ₋₁. It is zero for n ≤ m."""
    return np.sqrt(np.where(degree > order, (degree**2 - order**2) / (4.0 * degree**2 - 1), 0.0))


def derivative_weights(degree: Array, order: Array, top: int) -> tuple[Array, Array]:
    """What degree n of cos φ ∂/∂φ takes of degrees n − 1 and n + 1, in a series that ends at `top`."""
    return (1 - degree) * coupling(degree, order), (degree + 2) * coupling(degree + 1, order) * (degree < top)


def legendre_functions(orders: Array, top: int, mu: Array) -> Array:
    """P(n, m; μ) such that P cos mλ has unit mean square. The rows are n = m … top for each of the rising orders."""
    lengths = top + 1 - orders
    starts = np.cumsum(lengths) - lengths
    steps = np.arange(1, top + 1)
    sectoral = np.concatenate([[1.0], np.sqrt(2 * np.cumprod((2 * steps + 1) / (2 * steps)))])
    value = sectoral[orders, None] * np.sqrt((1 - mu) * (1 + mu)) ** orders[:, None]
    below = np.zeros_like(value)
    table = np.empty((lengths.sum(), mu.size))
    for offset in range(lengths.max(initial=0)):
        live = np.count_nonzero(lengths > offset)
        m, value, below = orders[:live, None], value[:live], below[:live]
        table[starts[:live] + offset] = value
        below, value = value, (mu * value - coupling(m + offset, m) * below) / coupling(m + offset + 1, m)
    return table
