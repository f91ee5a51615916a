import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcsv import InputError
from hpcsv.targeting import Transform
from hpcsv.targeting.transform import variance_reductions

problems = st.tuples(st.integers(1, 9), st.integers(2, 7), st.integers(0, 1000))


def drawn(data, size, seed):
    draws = np.random.default_rng(seed)
    root = draws.standard_normal((size, size))
    return draws.standard_normal((data, size)), root @ root.T


@given(problems)
def test_every_route_gives_the_kalman_reduction(problem):
    observed, verification = drawn(*problem)
    signal = observed.T @ np.linalg.solve(np.eye(len(observed)) + observed @ observed.T, observed)
    expected = pytest.approx(np.trace(signal @ verification), rel=1e-10)
    assert Transform.from_observed(observed).reduction(verification) == expected
    assert Transform.from_information(observed.T @ observed).reduction(verification) == expected
    assert variance_reductions(observed[None], verification)[0] == expected
    assert variance_reductions(observed[None], np.array([0 * verification, verification]))[1, 0] == expected


@given(problems)
def test_the_transformed_vectors_satisfy_equations_9_12_and_25(problem):
    observed, verification = drawn(*problem)
    transform = Transform.from_observed(observed)
    values, mixing = transform.singular_vectors(verification)
    assert np.allclose(mixing.T @ mixing + (observed @ mixing).T @ observed @ mixing, np.eye(len(values)))
    assert np.allclose(mixing.T @ verification @ mixing, np.diag(values**2)) and np.all(np.diff(values) <= 0)
    assert np.trace(verification) - np.sum(values**2) == pytest.approx(transform.reduction(verification))


@given(problems)
def test_the_transform_keeps_the_ensemble_mean(problem):
    observed, _ = drawn(*problem)
    matrix = Transform.from_observed(observed - observed.mean(axis=1, keepdims=True)).matrix
    assert np.allclose(matrix.sum(axis=1), 1)


@given(problems)
def test_the_improved_estimate_is_equation_a4_as_printed(problem):
    observed, verification = drawn(*problem)
    variances, size = np.diag(np.sort(np.diag(verification))[::-1]), len(verification)
    transform, metric = Transform.from_observed(observed), np.eye(size) + observed.T @ observed
    improved, original = (transform.reduction_by_dimension(variances, flag) for flag in (True, False))
    for n in range(1, size):
        values, mixing = Transform.from_observed(observed[:, :n]).singular_vectors(variances[:n, :n])
        coupling = mixing.T @ metric[:n, n:] @ np.linalg.inv(np.linalg.cholesky(metric[n:, n:])).T
        left = np.trace(np.linalg.inv(np.eye(n) - coupling @ coupling.T) @ np.diag(values**2))
        assert improved[n - 1] == pytest.approx(np.trace(variances[:n, :n]) - left)
        assert original[n - 1] == pytest.approx(np.trace(variances[:n, :n]) - np.sum(values**2))
    assert np.all(improved <= original + 1e-12)


def test_a_nearly_perfect_datum_does_not_drown_the_others():
    rotation = np.linalg.qr(drawn(3, 3, 0)[0])[0]
    transform = Transform.from_observed(np.diag([1e9, 1, 0]) @ rotation)
    assert transform.reduction(np.eye(3)) == pytest.approx(1.5, rel=1e-6)


def test_denying_more_than_there_was_is_refused():
    with pytest.raises(InputError, match="routine data only"):
        Transform.from_information(-1.5 * np.eye(2))
