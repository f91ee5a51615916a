"""A memory of everything that a costly linear operator has been asked, which is what makes restarts free."""

from collections.abc import Callable

import numpy as np

from hpcsv.core.errors import InputError
from hpcsv.core.layout import Array, Layout
from hpcsv.core.operator import Operator


class Tap(Operator):
    """The identity, which remembers what last passed through it forwards."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout, layout, self._remember, lambda y: y)
        self.last = layout.zeros()

    def _remember(self, x: Array) -> Array:
        self.last = x
        return x


class Journal(Operator):
    """A symmetric operator A that keeps pairs (x, Ax) with orthonormal x.

    The part of an argument inside the span of the kept x is answered from memory. Only the rest, if
    above `negligible` of the whole, reaches A. So a solve that is repeated costs nothing, on any ranks.
    With a `tap` inside A, what passed the tap is kept too.
    """

    def __init__(self, operator: Operator, negligible: float, tap: Tap | None = None) -> None:
        super().__init__(operator.domain, operator.range, self._answer, self._answer)
        self.layouts = {"arguments": operator.domain, "images": operator.range}
        if tap is not None:
            self.layouts["tapped"] = tap.domain
        self.after_entry: Callable[[], None] = lambda: None
        self.reach = 0
        """How many leading entries this run has drawn on: a resumed run sees what the first one saw."""
        self._operator, self._negligible, self._tap = operator, negligible, tap
        self._length = 0
        self._rows = {name: np.empty((0, layout.local_size)) for name, layout in self.layouts.items()}

    def __len__(self) -> int:
        return self._length

    def __bool__(self) -> bool:
        return True

    def rows(self, name: str) -> Array:
        return self._rows[name][: self._length]

    def extend(self, entries: dict[str, Array]) -> None:
        """Add entries, given as rows under each name of `layouts`."""
        length = self._length + len(entries["arguments"])
        for name, rows in self._rows.items():
            if length > len(rows):
                self._rows[name] = np.empty((2 * length, rows.shape[1]))
                self._rows[name][: self._length] = rows[: self._length]
            self._rows[name][self._length : length] = entries[name]
        self._length = length

    def close(self) -> None:
        """Free the entries and the operator now. Its trajectory is too large to leave to the garbage collector."""
        del self._rows, self._operator, self.after_entry

    def recall(self, name: str, vectors: Array) -> Array:
        """The arguments, images or tapped values for the part of each row that lies in the span."""
        return self.domain.gram(vectors, self.rows("arguments")) @ self.rows(name)

    def _answer(self, x: Array) -> Array:
        layout, known = self.domain, self.rows("arguments")
        weights = layout.sum(known @ x)
        rest: Array = x - weights @ known
        # What is left of x beside the first 0, 1, 2, … entries, squared.
        left = np.cumsum(np.append(weights**2, layout.dot(rest, rest))[::-1])[::-1]
        needed = int(np.count_nonzero(left > self._negligible**2 * left[0]))
        if needed > len(known):
            # Once more, since the first pass leaves rounding errors that are large beside a small rest.
            rest -= layout.sum(known @ rest) @ known
            self._record(rest / layout.norm(rest))
        self.reach = max(self.reach, needed)
        # From the needed entries alone, so that the answer is the same to the bit however many follow.
        # A replay would otherwise drift away where repeated values amplify rounding.
        return layout.sum(self.rows("arguments")[:needed] @ x) @ self.rows("images")[:needed]

    def _record(self, argument: Array) -> None:
        image = self._operator @ argument
        if not np.isfinite(self.range.norm(image)):
            raise InputError(
                "the linearised model or the norm gave NaN or infinity: shorten the model's time_step, "
                "or look for a fault in your own operators"
            )
        entry = {"arguments": argument[None], "images": image[None]}
        if self._tap is not None:
            entry["tapped"] = self._tap.last[None]
        self.extend(entry)
        self.after_entry()
