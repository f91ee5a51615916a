"""The estimates from Hessian vectors against a dense Kalman filter, and against real variational analyses."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg
from mpi4py import MPI

from hpcsv import Observations, Region, SingularVectors
from hpcsv.assimilation import (
    ObservationOperator,
    analysis_increment,
    generated_network,
    hessian_norm,
    isotropic_background,
    low_rank_norm,
)
from hpcsv.models import PrimitiveEquations, QuasiGeostrophic
from hpcsv.singular import solve
from hpcsv.targeting import (
    Candidates,
    Planner,
    energy_map,
    gradient_transform,
    kalman_sensitivity,
    member_perturbations,
    projected_signal,
    vector_perturbations,
)
from hpcsv.targeting.full_covariance import cost_gradient
from tests.targeting.cases import kalman_gain

REGION, HOURS = Region((20, 80), (-60, 60)), 24
EXTRA = Observations.soundings([45, 38, 55], [-60, -35, -20], [350, 600], ["u", "v", "t"], error=0.6)


def dense(operator):
    """The matrix in the order in which one rank holds vectors."""
    return operator.each(np.eye(operator.domain.size)).T


class Problem:
    def __init__(self):
        model = self.model = QuasiGeostrophic(MPI.COMM_SELF, 5)
        self.background, self.routine = isotropic_background(model, length_km=1500), generated_network(model, 8)
        self.norm = hessian_norm(self.background, ObservationOperator(model, self.routine))
        self.forward = model.measure(REGION) @ model.linearise(model.initial_state, HOURS)
        self.matrix, root = dense(self.forward), dense(self.background.root)
        self.first_guess = root @ root.T
        self.covariance = self.analysed(self.routine)
        values, control = scipy.linalg.eigh((self.matrix @ root).T @ self.matrix @ root, dense(self.norm.hessian))
        control = np.ascontiguousarray(control.T[::-1])
        self.vectors = SingularVectors(np.sqrt(values.clip(0)[::-1]), 0 * values, control @ root.T, control, control)

    def analysed(self, table, covariance=None):
        covariance, operator = (
            self.first_guess if covariance is None else covariance,
            ObservationOperator(self.model, table),
        )
        seen = dense(operator)
        return covariance - kalman_gain(covariance, seen, np.diag(operator.errors**2)) @ seen @ covariance

    def variance(self, covariance):
        return np.trace(self.matrix @ covariance @ self.matrix.T)


@pytest.fixture
def problem():
    return _problem()


_problem = cache(Problem)


def test_at_full_rank_every_estimate_is_the_kalman_filter(problem):
    planner, norm, control = Planner.from_vectors(problem.model, problem.vectors), problem.norm, problem.vectors.control
    before = problem.variance(problem.covariance)
    assert planner.total == pytest.approx(before, rel=1e-9)
    cases = ((EXTRA, problem.routine + EXTRA, False), (problem.routine[:20], problem.routine[20:], True))
    for table, network, denied in cases:
        expected = pytest.approx(before - problem.variance(problem.analysed(network)), rel=1e-9)
        whitened = ObservationOperator(problem.model, table).whitened
        transform = planner.transform(denied=table) if denied else planner.transform(table)
        assert transform.reduction(planner.verification) == expected
        by_gradients = gradient_transform(cost_gradient(norm, whitened, denied), control, norm.root.domain)
        assert by_gradients.reduction(planner.verification) == expected
        assert np.sum(projected_signal(norm, whitened, control, denied) * planner.verification) == expected


def test_gradients_of_a_cost_function_with_departures_give_the_same(problem):
    vectors, hessian = problem.vectors.leading(6), np.linalg.inv(problem.analysed(problem.routine + EXTRA))
    departures = hessian @ vectors.initial.sum(axis=0)
    transform = gradient_transform(lambda x: hessian @ x - departures, vectors.initial, problem.model.layout)
    assert np.allclose(
        transform.signal, Planner.from_vectors(problem.model, vectors).transform(EXTRA).signal, atol=1e-8
    )


def test_the_etkf_on_solved_hessian_vectors_is_the_reduced_rank_estimate(problem):
    model = problem.model
    vectors = solve(model, 6, HOURS, REGION, norm=problem.norm, tolerance=1e-10)
    fields, pairs = list(model.fields), np.sqrt(11 / 2) * np.array([1, -1])[:, None, None]

    def members(rows):
        return np.array([model.grid_values(model.initial_state + row, fields) for row in np.vstack(pairs * rows)])

    perturbations = member_perturbations(
        model.grid, fields, {0: members(vectors.initial), HOURS: members(vectors.evolved)}
    )
    area = np.sum(REGION.contains(model.grid.lat[:, None], model.grid.lon) * model.grid.weights[:, None])
    weights = {field: field.energy_weight * area / model.grid.lon.size for field in fields if field.energy_weight}
    etkf, reduced = (
        Planner(perturbations, perturbations.verification(weights, HOURS, REGION)),
        Planner.from_vectors(model, vectors),
    )
    candidates = Candidates.of({"all": EXTRA, "one": EXTRA[:1]})
    assert etkf.rank(candidates) == pytest.approx(reduced.rank(candidates), rel=1e-9)
    first = model.energy.matrix.each(vectors.initial)
    mean = energy_map(model, vectors).mean(axis=1) @ model.grid.weights
    assert mean == pytest.approx(vectors.singular_values**2 @ np.sum(first * vectors.initial, axis=1))


def test_the_sensitivity_and_the_low_rank_alternative_are_equations_37_and_33(problem):
    gradient = problem.matrix.sum(axis=0)
    whitened = ObservationOperator(problem.model, EXTRA).whitened
    cheap = low_rank_norm(problem.norm, 12)
    root = dense(cheap.root)
    for norm, covariance in ((problem.norm, problem.covariance), (cheap, root @ root.T)):
        signal = covariance - problem.analysed(EXTRA, covariance)
        expected = gradient @ signal @ gradient, gradient @ covariance @ gradient
        assert kalman_sensitivity(norm, whitened, gradient) == pytest.approx(expected, rel=1e-9)
    final, values, control = np.linalg.svd(problem.matrix @ root, full_matrices=False)
    projected = final[:, :5].T @ problem.matrix
    reduction = np.diag(projected_signal(cheap, whitened, control[:5])) @ values[:5] ** 2
    assert reduction == pytest.approx(np.trace(projected @ signal @ projected.T), rel=1e-9)


def test_real_analyses_realise_the_predicted_reduction(problem):
    """Draw errors, run 3D-Var with and without the extra data, and evolve what error is left."""
    model, count, draws, random = problem.model, 5, 300, np.random.default_rng(384)
    operators = [ObservationOperator(model, table) for table in (problem.routine, problem.routine + EXTRA)]
    vectors = problem.vectors.leading(count)
    final = problem.forward.each(vectors.initial) / vectors.singular_values[:, None]
    energies = np.empty((draws, 2))
    for energy in energies:
        error = problem.background.root @ random.standard_normal(model.layout.size)
        noise = random.standard_normal(len(operators[1].used)) * operators[1].used.error
        for index, operator in enumerate(operators):
            innovations = operator.range.take(noise) - operator @ error
            left = error + analysis_increment(problem.background, operator, innovations, 1e-4)
            energy[index] = np.sum((final @ (problem.forward @ left)) ** 2)
    realised = energies[:, 0] - energies[:, 1]
    sampling = realised.std(ddof=1) / draws**0.5
    whitened, variances = ObservationOperator(model, EXTRA).whitened, vectors.singular_values**2
    exact = np.diag(projected_signal(problem.norm, whitened, vectors.control)) @ variances
    candidate = Candidates.of({"extra": EXTRA})
    plain, improved, full = (
        Planner.from_vectors(model, problem.vectors.leading(size), count).rank(candidate)[0] for size in (5, 40, None)
    )
    print(f"realised {realised.mean():.5f} ± {sampling:.5f}; predicted {exact:.5f}, {improved:.5f}, {plain:.5f}")
    assert sampling < 0.1 * exact
    assert abs(realised.mean() - exact) < 3 * sampling and abs(realised.mean() - improved) < 3 * sampling
    assert abs(energies[:, 0].mean() - variances.sum()) < 3 * energies[:, 0].std() / draws**0.5
    assert plain > improved > full == pytest.approx(exact, rel=1e-9)


def test_soundings_on_sigma_levels_are_seen_as_the_assimilation_sees_them(comm):
    model = PrimitiveEquations(comm, 10, 4)
    vectors = model.energy.root.each(np.array([model.layout.random(seed) for seed in range(3)]))
    table = Observations.soundings([89, 44, -3], [10, 359, 77], [250, 640, 990, 1100], ["u", "t", "z"])
    for hours in (0, 3):
        operator = ObservationOperator(model, table.replace(hours=hours), slot_hours=3)
        observed, reasons = vector_perturbations(model, vectors).observe(table.replace(hours=hours))
        assert list(reasons) == list(operator.reasons) and "below the model's ground" in reasons
        assert np.allclose(observed[operator.kept].T, operator.table(vectors), rtol=1e-9, atol=0)
