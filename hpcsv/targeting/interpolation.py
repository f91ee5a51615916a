"""Interpolation of many perturbations at once, for observations that differ from rank to rank."""

from collections.abc import Callable, Sequence

import numpy as np

from hpcsv.assimilation.stencils import HorizontalStencil, horizontal_stencil
from hpcsv.core.grid import Grid
from hpcsv.core.layout import Array
from hpcsv.targeting.geometry import Surface

_ROUNDING = 1e-9


class Interpolator:
    """Bilinear interpolation from fields that are spread by rows. The grid may cover only part of the globe."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._surface = grid, Surface.of(grid)
        self._owner, self._local_row = np.zeros((2, grid.lat.size), dtype=np.int64)
        for rank, rows in enumerate(grid.comm.allgather(grid.rows)):
            self._owner[rows], self._local_row[rows] = rank, np.arange(rows.size)
        self._round_the_globe = grid.spherical and abs(np.ptp(grid.lon) + grid.lon[1] - grid.lon[0] - 360) < 1e-3

    def stencil(self, lat: Array, lon: Array) -> tuple[HorizontalStencil, Array]:
        """The weights for these positions, and which of them the grid covers."""
        grid, inside = self._grid, np.ones(np.shape(lat), dtype=bool)
        lat, lon = self._surface.wrapped(lat, lon)
        if grid.spherical:
            gap = np.diff(grid.lat).max() * self._round_the_globe  # a row this near a pole reaches across it
            south = -90 if grid.lat[0] - gap < -90 else grid.lat[0]
            north = 90 if grid.lat[-1] + gap > 90 else grid.lat[-1]
            inside = (lat >= south - _ROUNDING) & (lat <= north + _ROUNDING)
            if not self._round_the_globe:
                east = (lon - grid.lon[0] + _ROUNDING) % 360 - _ROUNDING
                inside &= east <= np.ptp(grid.lon) + _ROUNDING
                lat, lon = np.clip(lat, south, north), grid.lon[0] + np.clip(east, 0, np.ptp(grid.lon))
        return horizontal_stencil(grid.lat, grid.lon, lat, lon, self._round_the_globe), inside

    def apply(
        self,
        fields_at: Callable[[Sequence[int]], list[Array]],
        width: int,
        stencil: HorizontalStencil,
        places: Array,
        weights: Array,
        is_wind: Array | bool = False,
    ) -> Array:
        """Σ over a datum's fields `places` of `weights` × the interpolated field: datum by perturbation.

        `fields_at(places)` gives those fields as (local row, column, perturbation). Collective: each rank
        passes its own data, and is sent only the grid points that they touch.
        """
        comm, (height, breadth) = self._grid.comm, (self._grid.lat.size, self._grid.lon.size)
        across = np.where(np.reshape(is_wind, (-1, 1)), stencil.signs, 1.0) * stencil.weights
        entries = weights[:, :, None] * across[:, None, :]
        kept = np.abs(entries) > 1e-13  # so that a gap in the data spoils only what really touches it
        points = (places[:, :, None] * (height * breadth) + (stencil.rows * breadth + stencil.columns)[:, None, :])[
            kept
        ]
        wanted, slots = np.unique(points, return_inverse=True)
        place, row, column = wanted // (height * breadth), wanted // breadth % height, wanted % breadth
        asked = [self._owner[row] == rank for rank in range(comm.size)]
        requests = comm.alltoall([(place[mask], self._local_row[row[mask]], column[mask]) for mask in asked])

        needed = sorted(set().union(*comm.allgather(set(np.unique(place).tolist()))))
        replies = [np.empty((request[0].size, width)) for request in requests]
        for index, values in zip(needed, fields_at(needed), strict=True):
            for reply, (of_place, of_row, of_column) in zip(replies, requests, strict=True):
                part = slice(*np.searchsorted(of_place, [index, index + 1]))
                reply[part] = values[of_row[part], of_column[part]]
        gathered = np.zeros((wanted.size + 1, width))  # the last row stands in for points without weight
        for mask, reply in zip(asked, comm.alltoall(replies), strict=True):
            gathered[:-1][mask] = reply
        source, result = np.full(kept.shape, -1), np.zeros((len(places), width))
        source[kept] = slots
        for level, corner in np.argwhere(kept.any(axis=0)):
            term = gathered.take(source[:, level, corner], axis=0)
            term *= entries[:, level, corner, None]
            result += term
        return result
