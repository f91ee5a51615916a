import numpy as np
import pytest

from hpcsv import Operator
from hpcsv.singular import explained_variance, projection_matrix, similarity_index, solve
from tests.matrix_model import MatrixModel, decaying
from tests.singular.test_solving import SIZE, hessian, norm_of, singular_values


@pytest.mark.parametrize("generalized", [False, True])
def test_explained_variance_exactly_and_within_its_error_bar(comm, generalized):
    model, metric = MatrixModel(comm, decaying(SIZE)), hessian() if generalized else np.eye(SIZE)
    norm = norm_of(model, metric) if generalized else None
    squares = singular_values(model.matrix @ np.linalg.inv(np.linalg.cholesky(metric)).T) ** 2
    vectors, expected = solve(model, 5, 1, norm=norm), squares[:5].sum() / squares.sum()
    assert explained_variance(model, vectors, 1, norm=norm) == (pytest.approx(expected, rel=1e-8), 0)

    estimates = np.array(
        [explained_variance(model, vectors, 1, norm=norm, samples=10, seed=seed) for seed in range(20)]
    )
    scatter = np.sqrt(np.mean((estimates[:, 0] - expected) ** 2))
    assert scatter < 0.1 * expected
    assert 0.6 < scatter / estimates[:, 1].mean() < 1.6


def test_similarity_and_projections_of_planes_at_a_known_angle(comm):
    layout = MatrixModel(comm, np.eye(3)).layout
    metric, angle = Operator.diagonal(layout, np.array([4.0, 1, 1])), 0.4
    first = np.array([[0.5, 0, 0], [0, 1, 0]])
    second = np.array([[0.5, 0, 0], [0, np.cos(angle), np.sin(angle)]])
    np.testing.assert_allclose(projection_matrix(first, second, metric), np.diag([1, np.cos(angle)]))
    skewed = np.array([[1, 2], [0, 3]]) @ second
    assert similarity_index(first, skewed, metric) == pytest.approx((1 + np.cos(angle) ** 2) / 2)
