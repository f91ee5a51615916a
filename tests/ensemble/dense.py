"""A small problem with an explicit covariance A, whose singular vectors come from a dense solve."""

import numpy as np

from hpcsv.core.layout import Layout
from hpcsv.core.norm import Norm
from hpcsv.core.operator import Operator
from hpcsv.core.vectors import SingularVectors

SIZE = 12


def distributed(layout, matrix, image=None):
    image = image or layout
    return Operator(
        layout,
        image,
        lambda x: image.take(matrix @ layout.gather(x)),
        lambda y: layout.take(matrix.T @ image.gather(y)),
    )


class DenseProblem:
    """A = L G⁻¹ Lᵀ, with G = I unless `hessian`."""

    def __init__(self, comm, hessian=True):
        random = np.random.default_rng(3)
        self.layout = Layout.blocks(comm, SIZE)
        self.root = np.diag(np.geomspace(1, 5, SIZE)) + 0.2 * random.normal(size=(SIZE, SIZE))
        observed = random.normal(size=(5, SIZE))
        metric = np.eye(SIZE) + hessian * observed.T @ observed
        self.covariance = self.root @ np.linalg.solve(metric, self.root.T)
        self.norm = Norm(
            distributed(self.layout, self.root),
            distributed(self.layout, np.linalg.inv(self.root)),
            distributed(self.layout, metric) if hessian else None,
        )

    def vectors(self, count, seed, orthogonal_to=None):
        """The leading vectors of a random propagator, optionally in the complement of others."""
        factor = np.linalg.cholesky(self.covariance)
        propagator = np.random.default_rng(seed).normal(size=(SIZE, SIZE))
        matrix = propagator @ factor
        if orthogonal_to is not None:
            known = np.linalg.solve(factor, self.layout.gather(orthogonal_to.initial).T)
            matrix -= matrix @ known @ known.T
        _, values, right = np.linalg.svd(matrix)
        initial = right[:count] @ factor.T
        rows = (initial, initial @ propagator.T, np.linalg.solve(self.root, initial.T).T)
        return SingularVectors(values[:count], np.zeros(count), *map(self.layout.take, rows))

    def projected_covariance(self, rows):
        """P A Pᵀ, with the A⁻¹-orthogonal projection P onto any basis. Leutbecher (2007), equation 1."""
        weighted = rows @ np.linalg.inv(self.covariance)
        projection = rows.T @ np.linalg.solve(weighted @ rows.T, weighted)
        return projection @ self.covariance @ projection.T
