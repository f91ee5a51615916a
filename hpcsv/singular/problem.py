"""One stage on one model: from the operators on paper to checked, oriented singular vectors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcsv.core.errors import ComputationError, InputError
from hpcsv.core.layout import Array
from hpcsv.core.model import Model, final_layout
from hpcsv.core.norm import Norm
from hpcsv.core.operator import Operator
from hpcsv.core.parallel import tell
from hpcsv.core.petsc import libraries, log_event
from hpcsv.core.vectors import SingularVectors
from hpcsv.singular.journal import Journal, Tap
from hpcsv.singular.orientation import orient, start_vector
from hpcsv.singular.pencil import Pencil, RitzPairs
from hpcsv.singular.search import RankTooLow, Search
from hpcsv.singular.stage import Criterion, Stage
from hpcsv.singular.subspace import Subspace


def growth_operator(model: Model, criteria: Sequence[Criterion], tap: Tap | None = None) -> Operator:
    """T, with TᵀT = Σ weight MᵀPᵀEPM over the criteria. The tap sees Mx at the latest time."""
    measures = [term.weight**0.5 * model.measure(term.region) for term in criteria]
    times = sorted({term.hours for term in criteria})
    parts = []
    for hours in times:
        propagator = model.linearise(model.initial_state, hours)
        if tap is not None and hours == times[-1]:
            propagator = tap @ propagator
        at_this_time = [measure for measure, term in zip(measures, criteria, strict=True) if term.hours == hours]
        parts.append(Operator.stacked(at_this_time) @ propagator)
    return Operator.stacked(parts)


def refuse_count_above(stage: Stage, rank: int) -> None:
    if stage.count > rank:
        raise InputError(
            f"count = {stage.count} is above the problem's rank, as no more than {rank} singular values are "
            "above zero: lower count, widen the region or raise the resolution"
        )


@dataclass(frozen=True, eq=False)
class Solution:
    """A stage's vectors, with what it takes to extend them."""

    vectors: SingularVectors
    solved: SingularVectors
    """The eigenvectors. They differ from `vectors` only after ortho-normalisation."""
    origins: Array
    """For each of `vectors`, the row of `solved` that it came from."""
    shortfall: str | None = None
    """Why there are too few, and the mend."""
    orthonormality: float = 0.0
    """The largest error in the products of the vectors with each other and with the earlier sets."""

    def leading(self, solved: int) -> "Solution":
        """What comes of the first eigenvectors alone."""
        kept = int(np.count_nonzero(self.origins < solved))
        return Solution(self.vectors.leading(kept), self.solved.leading(solved), self.origins[:kept])


class Problem:
    """TᵀT χ = σ² G χ for T = E^(1/2) P M L P(L̄). Leutbecher (2007), equations 15 and 16.

    `earlier` holds the control vectors that span L. `deflated` holds leading vectors of this same
    stage whose journal is gone; the solve then goes on beside them, as in section 5 of the paper.
    """

    def __init__(self, model: Model, norm: Norm, stage: Stage, earlier: Array, deflated: Array) -> None:
        self._norm, self._stage, self._deflated = norm, stage, len(deflated)
        self.solver = stage.solver if stage.solver != "auto" else "davidson" if norm.costly else "krylov-schur"
        if stage.tolerance < 100 * getattr(model, "precision", 0.0):
            tell(
                model.layout.comm,
                f"warning: a model in single precision may not reach tolerance = {stage.tolerance:g}: "
                f"{getattr(model, 'precision_mend', 'compute in float64')}, or set tolerance = 1e-4",
            )
        nothing = Subspace.empty(norm.root.domain)
        self._earlier = nothing.extended(earlier, norm.metric)[0]
        self._excluded = (self._earlier if stage.method == "subspace" else nothing).extended(deflated, norm.metric)[0]
        refuse_count_above(stage, norm.root.domain.size - len(self._excluded) + self._deflated)

        tap = Tap(final_layout(model))
        self.growth = growth_operator(model, stage.terms, tap) @ norm.root
        restricted = self.growth @ self._excluded.complement
        self._pencil = Pencil(_timed(restricted.T @ restricted), tap, norm, stage.tolerance)
        self.journals = dict(self._pencil.journals)
        if stage.method == "orthonormalise":
            self.journals["projected"] = Journal(_timed(self.growth.T @ self.growth), 1e-12, tap)

    @property
    def integrations(self) -> int:
        return sum(len(journal) for journal in self.journals.values() if "tapped" in journal.layouts)

    def solve(
        self,
        delivered: Solution | None = None,
        report: Callable[[int], None] = lambda converged: None,
    ) -> Solution:
        """The stage's vectors. Those `delivered` lead them unchanged."""
        stage, pencil = self._stage, self._pencil
        libraries()  # so that the log has all of the solve
        budget = stage.max_integrations or 1000 + 40 * stage.count
        count = stage.count - self._deflated
        search = Search(pencil, self.solver, count, stage.tolerance, budget, lambda new: report(self._deflated + new))
        try:
            with log_event("Eigensolve"):
                pairs, shortfall = search.run(self._excluded.complement @ start_vector(pencil.layout))
        except RankTooLow as error:
            refuse_count_above(stage, error.rank + self._deflated)
            raise
        if delivered is None:
            solved = self._vectors(pairs, stage.count, shortfall)
        else:
            beside = self._beside(pairs, delivered.solved.control[self._deflated :])
            solved = _joined(delivered.solved, self._vectors(beside, stage.count - len(delivered.solved), shortfall))
        vectors, origins = solved, np.arange(len(solved))
        if stage.method == "orthonormalise":
            vectors, origins = self._orthonormalised(solved, delivered)
        vectors = replace(vectors, integrations=self.integrations)
        return Solution(vectors, solved, origins, shortfall, self._orthonormality(vectors.control))

    def close(self) -> None:
        for journal in self.journals.values():
            journal.close()
        del self.growth

    def _orthonormality(self, control: Array) -> float:
        known = np.vstack([self._pencil.metric.each(control), self._earlier.duals])
        products = self._pencil.layout.gram(control, known)
        error = float(np.abs(products - np.eye(len(control), len(known))).max(initial=0.0))
        if error > max(self._stage.tolerance, 1e-6):
            raise ComputationError(
                f"the vectors are orthonormal only to {error:.1e}: "
                "check that the initial norm is symmetric and well conditioned, as 'hpcsv check' does"
            )
        return error

    def _beside(self, pairs: RitzPairs, delivered: Array) -> RitzPairs:
        """The pairs in the part of the found space that is orthogonal to the delivered vectors."""
        if len(delivered) == 0:
            return pairs
        layout = self._pencil.layout
        overlaps = layout.gram(delivered, pairs.space.duals)
        mixing = layout.comm.bcast(np.linalg.svd(overlaps)[2][len(delivered) :]) if len(pairs) else np.empty((0, 0))
        rest = self._pencil.ritz_pairs(mixing @ pairs.space.basis)
        removal = Subspace.empty(layout).extended(delivered, self._pencil.metric)[0].complement
        return replace(rest, residuals=removal.T.each(rest.residuals))

    def _vectors(self, pairs: RitzPairs, count: int, shortfall: str | None) -> SingularVectors:
        pairs = orient(pairs, self._stage.tolerance).leading(count)
        residuals = self._pencil.relative_residuals(pairs)
        control = self._excluded.complement.each(pairs.space.basis)
        evolved = self._pencil.growth.recall("tapped", pairs.space.basis)
        vectors = SingularVectors(np.sqrt(pairs.values), residuals, self._norm.root.each(control), evolved, control)
        failed = np.flatnonzero(residuals > self._stage.tolerance)
        return vectors.leading(failed[0]) if shortfall and failed.size else vectors

    def _orthonormalised(self, solved: SingularVectors, delivered: Solution | None) -> tuple[SingularVectors, Array]:
        """Leutbecher (2007), equation 14. A vector of which only the solver's error is left is dropped."""
        old = delivered or Solution(solved.leading(0), solved.leading(0), np.empty(0, dtype=np.int64))
        metric, journal = self._pencil.metric, self.journals["projected"]
        before = self._earlier.extended(old.vectors.control, metric)[0]
        after, added = before.extended(solved.control[len(old.solved) :], metric, self._stage.tolerance**0.5)
        control, origins = after.basis[len(before) :], added + len(old.solved)
        growth = np.sqrt(np.abs(journal.domain.sum(np.sum(control * journal.each(control), axis=1))))
        initial, evolved = self._norm.root.each(control), journal.recall("tapped", control)
        new = SingularVectors(growth, solved.residuals[origins], initial, evolved, control)
        return _joined(old.vectors, new), np.concatenate([old.origins, origins])


def _timed(operator: Operator) -> Operator:
    def apply(x: Array) -> Array:
        with log_event("Integration"):
            return operator @ x

    return Operator.symmetric(operator.domain, apply)


def _joined(first: SingularVectors, second: SingularVectors) -> SingularVectors:
    names = ("singular_values", "residuals", "initial", "evolved", "control")
    return replace(first, **{name: np.concatenate([getattr(first, name), getattr(second, name)]) for name in names})
