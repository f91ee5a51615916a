"""A sparse map from fields that are spread over ranks by rows to data that are spread with them."""

from functools import cached_property
from typing import Any

import numpy as np

from hpcsv.assimilation.stencils import WIND, horizontal_stencil
from hpcsv.core.grid import Grid
from hpcsv.core.layout import Array, Layout
from hpcsv.core.observations import Observations
from hpcsv.core.operator import Operator
from hpcsv.core.petsc import libraries


class Sites:
    """Where data lie on a grid. A datum belongs to the rank that holds the first of its two rows.

    If another rank holds the second row, that rank sends its part of the sum, and nothing else travels.
    """

    def __init__(self, grid: Grid, observations: Observations) -> None:
        comm = grid.comm
        self._grid = grid
        stencil = horizontal_stencil(grid.lat, grid.lon, observations.lat, observations.lon, grid.spherical)
        holder, local_row = np.zeros((2, grid.lat.size), dtype=np.int64)
        for rank, rows in enumerate(comm.allgather(grid.rows)):
            holder[rows], local_row[rows] = rank, np.arange(len(rows))
        owner, helper = holder[stencil.rows[:, 0]], holder[stencil.rows[:, 2]]

        owned = np.flatnonzero(owner == comm.rank)
        self.layout = Layout(comm, len(observations), owned)
        lent, self._lent_counts = _by_rank(np.flatnonzero(helper == comm.rank), owner, comm)
        helped, self._helped_counts = _by_rank(owned, helper, comm)
        self._helped = np.searchsorted(owned, helped)

        data = self._data = np.concatenate([owned, lent])
        self._points = local_row[stencil.rows[data]] * grid.lon.size + stencil.columns[data]
        self._shares = stencil.weights[data] * (holder[stencil.rows[data]] == comm.rank)
        self._signs = np.where(np.isin(observations.variable[data], WIND)[:, None], stencil.signs[data], 1.0)

    def interpolation(self, field_count: int, fields: Array, weights: Array, scalar: Array | bool = False) -> Operator:
        """From `grid.layout(field_count)` to the data, each a weighted sum of fields at its position.

        `fields` and `weights` have a row for every datum. `scalar` marks columns that hold no wind component.
        """
        domain, owned = self._grid.layout(field_count), self.layout.local_size
        plane = self._grid.rows.size * self._grid.lon.size
        signs = np.where(np.reshape(scalar, (-1, 1)), 1.0, self._signs[:, None])
        entries = weights[self._data, :, None] * self._shares[:, None] * signs
        matrix = _Sparse(fields[self._data, :, None] * plane + self._points[:, None], entries, domain.local_size)

        def apply(values: Array) -> Array:
            parts = matrix.multiply(values)
            parts[self._helped] += self._exchange(parts[owned:], self._lent_counts, self._helped_counts)
            return parts[:owned]

        def transpose(data: Array) -> Array:
            lent = self._exchange(data[self._helped], self._helped_counts, self._lent_counts)
            return matrix.multiply_transposed(np.concatenate([data, lent]))

        return Operator(domain, self.layout, apply, transpose)

    def _exchange(self, sent: Array, send_counts: list[int], receive_counts: list[int]) -> Array:
        received = np.empty(sum(receive_counts))
        self._grid.comm.Alltoallv([np.asarray(sent, np.float64), send_counts], [received, receive_counts])
        return received


def _by_rank(data: Array, partner: Array, comm: Any) -> tuple[Array, list[int]]:
    """The data whose partner is another rank, in the order of those ranks, and how many each has."""
    data = data[partner[data] != comm.rank]
    return data[np.argsort(partner[data], kind="stable")], np.bincount(partner[data], minlength=comm.size).tolist()


class _Sparse:
    """A matrix of this rank alone, so that it may be freed at any time. PETSc multiplies it."""

    def __init__(self, columns: Array, entries: Array, width: int) -> None:
        kept = entries != 0
        rows = np.nonzero(kept)[0]
        # PETSc wants each row sorted, with no column twice.
        keys, places = np.unique(rows * width + columns[kept], return_inverse=True)
        self._entries = np.bincount(places, entries[kept], minlength=keys.size)
        self._columns = keys % max(width, 1)
        self._starts = np.searchsorted(keys, np.arange(len(entries) + 1) * width)
        self._shape = len(entries), width

    @cached_property
    def _petsc(self) -> tuple[Any, Any, Any]:
        petsc = libraries()[0]
        table = self._starts.astype(petsc.IntType), self._columns.astype(petsc.IntType), self._entries
        matrix = petsc.Mat().createAIJ(self._shape, csr=table, comm=petsc.COMM_SELF)
        return matrix, *matrix.createVecs()

    def multiply(self, vector: Array) -> Array:
        matrix, right, left = self._petsc
        return _product(matrix.mult, vector, right, left, self._shape[0])

    def multiply_transposed(self, vector: Array) -> Array:
        matrix, right, left = self._petsc
        return _product(matrix.multTranspose, vector, left, right, self._shape[1])


def _product(multiply: Any, vector: Array, source: Any, target: Any, size: int) -> Array:
    """Run a PETSc product on NumPy's own memory, since copying the fields would cost as much again."""
    if not size or not vector.size:
        return np.zeros(size)
    result = np.empty(size)
    source.placeArray(np.require(vector, np.float64, ["C", "W"]))
    target.placeArray(result)
    multiply(source, target)
    source.resetArray()
    target.resetArray()
    return result
