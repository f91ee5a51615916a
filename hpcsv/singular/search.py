"""Driving SLEPc until the leading eigenpairs are converged and complete, with as few integrations as can be."""

import math
import sys
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hpcsv.core.errors import InputError
from hpcsv.core.layout import Array
from hpcsv.singular.completeness import find_missed
from hpcsv.singular.eigensolvers import Attempt, run_slepc, steered_by_user
from hpcsv.singular.pencil import ZERO, Pencil, RitzPairs
from hpcsv.singular.subspace import Subspace

_MARGIN = 0.5  # SLEPc estimates residuals; the true ones must still pass afterwards
_PROBE_SEED = 1000
_DAVIDSON_PASS = 10
_SPARE_COPIES = 6


class _GaveUp(Exception):
    """The search cannot finish. The message says why, and the mend."""


class RankTooLow(InputError):
    """The problem has fewer growing directions than were asked for."""

    def __init__(self, rank: int) -> None:
        super().__init__(f"the problem has only {rank} singular values above zero")
        self.rank = rank


class Search:
    """Finds `count` leading pairs of a pencil whose integrations may total `budget`."""

    def __init__(
        self, pencil: Pencil, solver: str, count: int, tolerance: float, budget: int, report: Callable[[int], None]
    ) -> None:
        self._pencil, self._solver, self._count, self._tolerance = pencil, solver, count, tolerance
        self._budget, self._report = budget, report
        self._found = pencil.journal_pairs(0)

    def run(self, start: Array) -> tuple[RitzPairs, str | None]:
        """The pairs found, perhaps more than `count`, and the reason if the search had to give up."""
        try:
            self._complete(start)
        except _GaveUp as reason:
            return self._found, str(reason)
        return self._found, None

    def _complete(self, start: Array) -> None:
        """Each round works beside the pairs found so far, and brings one more copy of every repeated value."""
        missed: Array | None = start
        number = 0
        while missed is not None:
            number += 1
            before = len(self._found)
            wanted = max(self._count - before, math.ceil(self._count / number))
            wanted = min(wanted, self._pencil.layout.size - before)
            if self._solver == "krylov-schur":
                self._krylov_round(wanted, missed)
            else:
                self._davidson_round(self._solver, wanted, self._tolerance, missed)
            if number > 1 and len(self._found) == before:
                raise _GaveUp("the solver makes no more progress: loosen tolerance, lower count or try another solver")
            self._polish()
            missed = find_missed(self._pencil, self._found, self._threshold, _PROBE_SEED + number, self._check_budget)
        if len(self._found) < self._count:
            raise RankTooLow(len(self._found))

    @property
    def _threshold(self) -> float:
        """No eigenvalue above this may be missing."""
        if len(self._found) < self._count:
            return max(self._found.rounding, sys.float_info.min)
        last, margin = float(self._found.values[self._count - 1]), max(self._tolerance, 1e-9)
        # Copies of the last value beyond the count are sought too, since only all of them fix its basis.
        below = last * (1 - min(margin, 1e-6))
        return below if self._found.above(below) < self._count + _SPARE_COPIES else last * (1 + margin)

    def _krylov_round(self, wanted: int, start: Array) -> None:
        """Krylov–Schur tests for convergence only when its basis is full, so grow the basis bit by bit.

        Each pass replays the one before from the journal, which stops the solve at the first converged step.
        """
        earlier, size = self._found, self._pencil.layout.size
        largest = min(size, max(4 * wanted, wanted + 250))
        tolerance = _MARGIN * self._tolerance
        spare = self._budget - self._pencil.growth.reach
        basis = min(size, wanted + max(wanted // 2, 4))
        while True:
            last = basis >= largest or steered_by_user()
            basis = min(size, 2 * wanted + 10) if steered_by_user() else max(min(basis, spare), min(wanted + 1, size))
            iterations = self._budget if last else 1
            self._attempt(earlier, Attempt("krylov-schur", wanted, tolerance, start[None], basis, iterations))
            missing = len(earlier) + wanted - len(self._found)
            if missing <= 0 or self._exhausted():
                return
            if last or basis >= spare:
                self._give_up()
            basis = min(largest, basis + max(missing, (basis - 2 * wanted - 20) // 6))

    def _davidson_round(self, solver: str, wanted: int, tolerance: float, start: Array) -> None:
        """Davidson's path cannot be replayed, so each pass starts from the best vectors in the journal.

        Short passes also renew the vectors that SLEPc has locked, whose errors would stall the later ones.
        """
        pencil, earlier = self._pencil, self._found
        basis = min(pencil.layout.size - len(earlier), 3 * wanted + 80)
        guesses = max(basis - wanted - _DAVIDSON_PASS - 4, wanted + 4)
        image = pencil.growth @ start
        tolerance *= _MARGIN * self._euclidean_scale(image)
        pencil.growth @ (earlier.space.complement @ (pencil.preconditioner @ image))
        progress = 0, 0
        while basis >= 2 * wanted + 8 and (len(pencil.growth), len(self._found)) > progress:
            progress = len(pencil.growth), len(self._found)
            best = pencil.journal_pairs(len(pencil.growth)).space.basis[: len(earlier) + guesses]
            initial = earlier.space.extended(best, pencil.metric, vanishing=1e-3)[0].basis[len(earlier) :][:guesses]
            if len(initial) < 2:
                break
            iterations = self._budget if steered_by_user() else wanted + _DAVIDSON_PASS
            self._attempt(earlier, Attempt(solver, wanted, tolerance, initial, basis, iterations))
            if len(self._found) >= len(earlier) + wanted or self._exhausted():
                return
            if steered_by_user():
                self._give_up()
            self._check_budget()
        # SLEPc's Davidson fails in a tiny space and in an invariant one. Krylov–Schur copes with both.
        self._found = earlier
        self._krylov_round(wanted, start)

    def _polish(self) -> None:
        """Where the true residuals fail although SLEPc's estimates passed, let Davidson improve the vectors."""
        tolerance = self._tolerance
        for _ in range(3):
            best = self._found.leading(self._count)
            excess = self._pencil.relative_residuals(best).max(initial=0.0) / self._tolerance
            if excess <= 1:
                return
            attainable = 1e-15 * best.values[0] / best.values[-1]
            if tolerance < attainable or steered_by_user():
                break
            self._found = best.leading(0)
            with suppress(_GaveUp):
                self._davidson_round("davidson", len(best), tolerance, best.space.basis.sum(axis=0))
            if len(self._found) < len(best):
                self._found = best
                break
            tolerance /= 2 * excess
        raise _GaveUp("rounding or the solver's own settings keep the residuals above tolerance: loosen it")

    def _attempt(self, earlier: RitzPairs, attempt: Attempt) -> None:
        pencil, complement = self._pencil, earlier.space.complement

        def carry_on(converged: int) -> bool:
            self._report(min(self._count, len(earlier) + converged))
            return pencil.growth.reach < self._budget and not self._only_rounding_left(len(earlier) + converged)

        vectors = run_slepc(pencil, complement.T @ pencil.growth @ complement, attempt, carry_on)
        vectors = np.vstack([earlier.space.basis, complement.each(vectors)])
        # Vectors of value zero may lie outside the journal, or inside the span of the others.
        inside = pencil.growth.recall("arguments", vectors)
        space = Subspace.empty(pencil.layout).extended(inside, pencil.metric, vanishing=1e-3)[0]
        merged = pencil.ritz_pairs(space.basis)
        self._found = merged.leading(merged.above(merged.rounding))

    def _only_rounding_left(self, converged: int) -> bool:
        """A cheap sign of `_exhausted`, for every iteration: all has converged, or a new direction had no image."""
        if converged >= self._pencil.growth.reach - 1:  # Davidson must not lock its last vector
            return True
        images = self._pencil.growth.rows("images")
        sizes = self._pencil.layout.sum(np.sum(images[[0, -1]] ** 2, axis=1))
        return bool(sizes[1] <= 1e-20 * sizes[0]) and self._exhausted(converged)

    def _exhausted(self, converged: int | None = None) -> bool:
        """Whether the journal shows no value above zero beyond the converged ones."""
        journal, reach = self._pencil.growth, self._pencil.growth.reach
        projected = journal.domain.gram(journal.rows("arguments")[:reach], journal.rows("images")[:reach])
        values = journal.domain.comm.bcast(np.linalg.eigvalsh(projected))
        significant = np.count_nonzero(values > ZERO * values.max(initial=0.0))
        return bool(significant <= (len(self._found) if converged is None else converged))

    def _euclidean_scale(self, image: Array) -> float:
        """Davidson measures residuals without G⁻¹. This is how much larger that makes a typical one."""
        if not self._pencil.generalized:
            return 1.0
        return self._pencil.layout.norm(image) / (self._pencil.dual_norm(image) or 1.0) or 1.0

    def _check_budget(self) -> None:
        if self._pencil.growth.reach >= self._budget:
            self._give_up()

    def _give_up(self) -> None:
        if steered_by_user() and self._pencil.growth.reach < self._budget:
            raise _GaveUp("SLEPc stopped under the given -eps options: loosen or remove them")
        raise _GaveUp(
            f"the limit of {self._budget} integrations is reached: raise max_integrations or loosen tolerance"
        )
