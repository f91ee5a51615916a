"""A model that is a small dense matrix, so that NumPy's SVD gives the right answer."""

import numpy as np

from hpcsv.core.layout import Layout
from hpcsv.core.norm import Norm
from hpcsv.core.operator import Operator


def scattered(comm, size):
    """A layout whose order has nothing to do with the ranks'."""
    return Layout(comm, size, np.random.default_rng(size).permutation(size)[comm.rank :: comm.size])


def as_operator(layout, matrix):
    return Operator(
        layout,
        layout,
        lambda x: layout.take(matrix @ layout.gather(x)),
        lambda y: layout.take(matrix.T @ layout.gather(y)),
    )


def with_values(values, seed=0):
    """A random matrix with these singular values."""
    random = np.random.default_rng(seed)
    left, right = (np.linalg.qr(random.standard_normal((len(values),) * 2))[0] for _ in range(2))
    return left * values @ right


def decaying(size, seed=0):
    return with_values(10 / (1 + np.arange(size) / 8), seed)


class MatrixModel:
    """One hour is one product with the matrix. A region keeps the entries whose index lies in its `lat`."""

    def __init__(self, comm, matrix):
        self.matrix = matrix
        self.layout = scattered(comm, len(matrix))
        self.initial_state = self.layout.zeros()
        self.energy = Norm(Operator.identity(self.layout), Operator.identity(self.layout))
        self.identity = {"matrix": float(matrix.sum())}

    def forecast(self, state, hours):
        return self.linearise(state, hours) @ state

    def linearise(self, state, hours):
        return as_operator(self.layout, np.linalg.matrix_power(self.matrix, int(hours)))

    def measure(self, region):
        return Operator.diagonal(self.layout, region.contains(self.layout.indices, 0.0).astype(float))
