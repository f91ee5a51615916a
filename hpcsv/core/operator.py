"""Linear operators between distributed vectors, which compose and transpose as on paper."""

from collections.abc import Callable, Sequence
from typing import TypeAlias, overload

import numpy as np

from hpcsv.core.layout import Array, Layout

LinearMap: TypeAlias = Callable[[Array], Array]


class Operator:
    """A linear map from `domain` to `range`, with its transpose in the plain dot product.

    `A @ x` applies it, `A @ B`, `A + B`, `A - B` and `2 * A` build new operators, and `A.T` is the
    transpose. Applying is collective. The two functions must leave their argument as it is, and
    must not return memory that they later write to.
    """

    __array_ufunc__ = None  # so that a NumPy scalar times an operator is an operator

    def __init__(self, domain: Layout, range: Layout, apply: LinearMap, transpose: LinearMap) -> None:
        self.domain, self.range = domain, range
        self._apply, self._transpose = apply, transpose

    @classmethod
    def symmetric(cls, layout: Layout, apply: LinearMap) -> "Operator":
        return cls(layout, layout, apply, apply)

    @classmethod
    def diagonal(cls, layout: Layout, entries: Array | float) -> "Operator":
        return cls.symmetric(layout, lambda x: entries * x)

    @classmethod
    def identity(cls, layout: Layout) -> "Operator":
        return cls.diagonal(layout, 1.0)

    @classmethod
    def stacked(cls, parts: Sequence["Operator"]) -> "Operator":
        """Operators on one domain, one above the other."""
        cuts = np.cumsum([part.range.local_size for part in parts])[:-1]

        def transpose(y: Array) -> Array:
            return np.sum([part.T @ piece for part, piece in zip(parts, np.split(y, cuts), strict=True)], axis=0)

        joined = Layout.joined([part.range for part in parts])
        return cls(parts[0].domain, joined, lambda x: np.concatenate([part @ x for part in parts]), transpose)

    @property
    def T(self) -> "Operator":
        return Operator(self.range, self.domain, self._transpose, self._apply)

    @overload
    def __matmul__(self, other: "Operator") -> "Operator": ...
    @overload
    def __matmul__(self, other: Array) -> Array: ...
    def __matmul__(self, other: "Operator | Array") -> "Operator | Array":
        if not isinstance(other, Operator):
            return self._apply(other)
        if other.range.size != self.domain.size:
            raise ValueError(
                f"an operator on {self.domain.size} numbers cannot follow one that gives {other.range.size}"
            )
        first = other
        return Operator(
            first.domain,
            self.range,
            lambda x: self._apply(first._apply(x)),
            lambda y: first._transpose(self._transpose(y)),
        )

    def __add__(self, other: "Operator") -> "Operator":
        return Operator(
            self.domain,
            self.range,
            lambda x: self._apply(x) + other._apply(x),
            lambda y: self._transpose(y) + other._transpose(y),
        )

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -1.0 * other

    def __rmul__(self, factor: float) -> "Operator":
        return Operator.diagonal(self.range, factor) @ self

    def each(self, rows: Array) -> Array:
        """The operator applied to every row."""
        images = np.empty((len(rows), self.range.local_size))
        for row, image in zip(rows, images, strict=True):
            image[:] = self._apply(row)
        return images

    def dense(self) -> Array:
        """The whole matrix on every rank, at one application a column. For small problems only."""
        columns = np.empty((self.domain.size, self.range.local_size))
        for index, column in enumerate(columns):
            column[:] = self._apply((self.domain.indices == index).astype(np.float64))
        return self.range.gather(columns).T
