import numpy as np
import pytest

from hpcsv.assimilation import (
    ObservationOperator,
    analyse,
    generated_network,
    hessian_norm,
    isotropic_background,
    low_rank_norm,
    simulate_observations,
    total_energy,
)
from hpcsv.core.shell import conjugate_gradients
from hpcsv.models import PrimitiveEquations, QuasiGeostrophic


def twin(model, slot_hours=None, **errors):
    background = isotropic_background(model, **errors)
    truth = model.initial_state + background.root @ model.layout.random(8)
    network = generated_network(model, 150)
    network = network.replace(hours=np.arange(len(network)) % 3 * 6)
    return background, truth, simulate_observations(model, network, truth, slot_hours=slot_hours)


@pytest.mark.parametrize("slot_hours", [None, 6])
def test_a_twin_analysis_is_nearer_the_truth_and_has_the_expected_cost(comm, slot_hours):
    model = PrimitiveEquations(comm, truncation=10, levels=4)
    background, truth, observations = twin(model, slot_hours)
    analysis = analyse(model, background, observations, slot_hours=slot_hours, tolerance=1e-4)
    before, after = total_energy(model, np.array([model.initial_state, analysis.state]) - truth)
    count = analysis.rows.size
    assert after < 0.75 * before
    assert abs(2 * analysis.cost_after - count) < 3 * (2 * count) ** 0.5  # χ² with one degree of freedom a datum
    assert [fit.variable for fit in analysis.fit()] == ["t", "u", "v"]
    assert all(fit.rms_after < fit.error < fit.rms_before for fit in analysis.fit())


def test_outer_loops_reach_the_minimum_of_the_nonlinear_cost(comm):
    model = QuasiGeostrophic(comm, truncation=10)
    background, _, observations = twin(model, 6, wind=8)

    def gradient(loops):
        analysis = analyse(model, background, observations, slot_hours=6, outer_loops=loops, tolerance=1e-4)
        operator = ObservationOperator(model, observations, analysis.state, 6)
        pull = operator.T @ ((operator.range.take(observations.value) - operator.values()) / operator.errors**2)
        return np.linalg.norm(analysis.control - background.root.T @ pull)

    assert gradient(4) < 1e-3 * gradient(1)


def test_blanks_and_gross_errors_are_left_out_with_their_reasons(comm):
    model = QuasiGeostrophic(comm, truncation=10)
    background, _, observations = twin(model)
    values, pressures = observations.value.copy(), observations.pressure_hpa.copy()
    values[[3, 40]], pressures[7] = (np.nan, values[40] + 60), 20
    analysis = analyse(model, background, observations.replace(value=values, pressure_hpa=pressures), gross_limit=5)
    assert {row: reason for row, reason in enumerate(analysis.reasons) if reason} == {
        3: "no value",
        7: "u above the model's highest level",
        40: "more than 5 standard deviations from the background",
    }
    assert analysis.increment == pytest.approx(analyse(model, background, observations[analysis.rows]).increment)


def test_the_static_hessian_preconditions_that_of_a_window(comm):
    model = QuasiGeostrophic(comm, truncation=8)
    background, network = isotropic_background(model), generated_network(model, 200)
    norm = hessian_norm(background, ObservationOperator(model, network + network.replace(hours=6), slot_hours=6))
    inverse = norm.preconditioner.dense()
    static = hessian_norm(background, ObservationOperator(model, network + network)).hessian.dense()
    assert norm.costly and inverse == pytest.approx(inverse.T, abs=1e-12)
    assert np.abs(np.linalg.eigvals(inverse @ static) - 1).max() < 0.25
    vector = model.layout.random(1)
    plain, helped = (conjugate_gradients(norm.hessian, vector, 1e-8, each)[1] for each in (None, norm.preconditioner))
    assert helped < 0.4 * plain


def test_the_low_rank_form_preconditions_and_is_exact_at_full_rank(comm):
    model = QuasiGeostrophic(comm, truncation=10)
    background, vector = isotropic_background(model), model.layout.random(1)
    norm = hessian_norm(background, ObservationOperator(model, generated_network(model, 600)))
    plain, helped = (conjugate_gradients(norm.hessian, vector, 1e-8, each)[1] for each in (None, norm.preconditioner))
    assert helped < 0.7 * plain

    norm = hessian_norm(background, ObservationOperator(model, generated_network(model, 2)))
    state = background.root @ vector
    for rank in (16, 10_000):
        difference = low_rank_norm(norm, rank).matrix @ state - norm.matrix @ state
        assert np.linalg.norm(difference) < 1e-9 * np.linalg.norm(norm.matrix @ state)
