"""Orthonormal bases and projections in the inner product of a metric G."""

from dataclasses import dataclass

import numpy as np

from hpcsv.core.layout import Array, Layout
from hpcsv.core.operator import Operator


@dataclass(frozen=True, eq=False)
class Subspace:
    """A subspace L, as G-orthonormal rows `basis` and their products `duals` with G."""

    layout: Layout
    basis: Array
    duals: Array

    @classmethod
    def empty(cls, layout: Layout) -> "Subspace":
        nothing = np.empty((0, layout.local_size))
        return cls(layout, nothing, nothing)

    def __len__(self) -> int:
        return len(self.basis)

    @property
    def complement(self) -> Operator:
        """P(L̄), the G-orthogonal projection that removes L. Leutbecher (2007), equations 2 and 3."""
        layout, basis, duals = self.layout, self.basis, self.duals
        if len(self) == 0:
            return Operator.identity(layout)
        return Operator(
            layout,
            layout,
            lambda x: x - layout.sum(duals @ x) @ basis,
            lambda y: y - layout.sum(basis @ y) @ duals,
        )

    def extended(self, vectors: Array, metric: Operator, vanishing: float = 1e-8) -> tuple["Subspace", Array]:
        """L plus the rows, by Gram–Schmidt in their order, and the numbers of the rows that added to it.

        A row of which less than the share `vanishing` lies outside the span so far is left out.
        """
        layout, size = self.layout, len(self)
        room = np.empty((len(vectors), layout.local_size))
        basis, duals = np.vstack([self.basis, room]), np.vstack([self.duals, room])
        added = []
        for number, vector in enumerate(vectors):
            inside = layout.sum(duals[:size] @ vector)
            rest = vector - inside @ basis[:size]
            rest -= layout.sum(duals[:size] @ rest) @ basis[:size]
            dual = metric @ rest
            outside = np.sqrt(max(layout.dot(rest, dual), 0.0))
            if outside > vanishing * np.hypot(outside, np.linalg.norm(inside)):
                basis[size], duals[size] = rest / outside, dual / outside
                size += 1
                added.append(number)
        return Subspace(layout, basis[:size], duals[:size]), np.array(added, dtype=np.int64)
