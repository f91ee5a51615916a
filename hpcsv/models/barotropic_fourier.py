"""Real Fourier series on a doubly periodic square, decomposed over ranks."""

import numpy as np

from hpcsv.core.layout import Array, Layout
from hpcsv.core.parallel import Comm, share


class PlaneTransform:
    """Between coefficients, spread by zonal wavenumber, and grid values, spread by rows.

    Along each axis the basis is 1, √2 cos kx, √2 sin kx, √2 cos 2kx, ..., so every product has unit mean
    square. Coefficients are indexed (y basis, field, local x basis) and values (local row, field, column).
    Each direction is one matrix product, which at these sizes is quicker than an FFT and its padding.
    """

    def __init__(self, comm: Comm, truncation: int, length: float) -> None:
        self.comm = comm
        self.points = 2 * ((3 * truncation + 2) // 2)  # the first even count on which products do not alias
        self.modes = 2 * truncation + 1
        self.rows = np.array(share(self.points, comm.size, comm.rank), dtype=np.int64)
        self._heights = [len(share(self.points, comm.size, rank)) for rank in range(comm.size)]
        waves = [share(truncation + 1, comm.size, rank) for rank in range(comm.size)]
        self._spans = [slice(max(2 * wave.start - 1, 0), max(2 * wave.stop - 1, 0)) for wave in waves]
        every = np.arange(self.modes)
        self.columns = every[self._spans[comm.rank]]

        wavenumber = 2 * np.pi / length * ((every + 1) // 2)
        sine = (every % 2 == 0) & (every > 0)
        phase = np.outer(np.arange(self.points) * length / self.points, wavenumber)
        self._basis = np.where(sine, np.sin(phase), np.cos(phase)) * np.where(every > 0, np.sqrt(2), 1)
        self._basis_transposed = np.ascontiguousarray(self._basis.T)
        # A derivative swaps each cosine with its sine.
        self._partner = np.where(sine, every - 1, np.where(every > 0, every + 1, 0))
        self._slope = np.where(sine, -wavenumber, wavenumber)
        self._local_partner = self._partner[self.columns] - self._spans[comm.rank].start
        self._local_slope = self._slope[self.columns]
        self.kx2 = wavenumber[self.columns][None, :] ** 2
        self.ky2 = wavenumber[:, None] ** 2

        self._kept = (every[:, None] + self.columns) > 0  # a periodic flow has no mean vorticity
        self.layout = Layout(comm, self.modes**2 - 1, (every[:, None] * self.modes + self.columns - 1)[self._kept])

    def unpack(self, state: Array) -> Array:
        coefficients = np.zeros(self._kept.shape)
        coefficients[self._kept] = state
        return coefficients

    def pack(self, coefficients: Array) -> Array:
        return coefficients[self._kept]

    def d_dx(self, coefficients: Array) -> Array:
        """∂/∂x of one field. Its transpose is its negative."""
        return coefficients[:, self._local_partner] * self._local_slope

    def d_dy(self, coefficients: Array) -> Array:
        return coefficients[self._partner] * self._slope[:, None]

    def synthesise(self, coefficients: Array) -> Array:
        _, fields, width = coefficients.shape
        sent = self._basis @ coefficients.reshape(self.modes, fields * width)
        shapes = [(self.rows.size * fields, span.stop - span.start) for span in self._spans]
        counts = [height * breadth for height, breadth in shapes]
        received = np.empty(sum(counts))
        self.comm.Alltoallv([sent, [height * fields * width for height in self._heights]], [received, counts])
        mixed, start = np.empty((self.rows.size * fields, self.modes)), 0
        for span, shape, count in zip(self._spans, shapes, counts, strict=True):
            mixed[:, span] = received[start : start + count].reshape(shape)
            start += count
        return (mixed @ self._basis_transposed).reshape(self.rows.size, fields, self.points)

    def project(self, values: Array) -> Array:
        """The transpose of `synthesise`. Over the number of grid points it is also its inverse."""
        fields, width = values.shape[1], self.columns.size
        mixed = values.reshape(-1, self.points) @ self._basis
        pieces = [mixed[:, span].ravel() for span in self._spans]
        received = np.empty((self.points, fields * width))
        self.comm.Alltoallv(
            [np.concatenate(pieces), [piece.size for piece in pieces]],
            [received, [height * fields * width for height in self._heights]],
        )
        return (self._basis_transposed @ received).reshape(self.modes, fields, width)
