import numpy as np
import pytest

from hpcsv.core.layout import BlockExchange, Layout
from hpcsv.core.operator import Operator
from hpcsv.core.shell import conjugate_gradients
from tests.matrix_model import as_operator, scattered
from tests.support import on_ranks


def test_random_vectors_are_white_noise_and_differ_by_seed(comm):
    layout = Layout.blocks(comm, 200_000)
    first, second = layout.random(1), layout.random(1, 0)
    assert abs(first.mean()) < 0.01
    assert first.var() == pytest.approx(1, abs=0.01)
    assert np.mean(first**4) == pytest.approx(3, abs=0.1)
    assert abs(np.mean(first * second)) < 0.01
    assert abs(np.mean(first[1:] * first[:-1])) < 0.01


def exercise(comm):
    for size in (1, 2, 17):
        layout, alone = scattered(comm, size), Layout.blocks(comm.Split(comm.rank), size)
        whole = np.array([alone.random(seed) for seed in range(3)])
        assert np.array_equal(layout.random(0), layout.take(whole[0]))
        assert np.array_equal(layout.gather(layout.take(whole)), whole)

        exchange = BlockExchange(layout)
        blocks = exchange.to_blocks(layout.take(whole))
        assert np.array_equal(blocks, whole[:, exchange.block.start : exchange.block.stop])
        assert np.array_equal(exchange.from_blocks(blocks), layout.take(whole))

    a, b = np.random.default_rng(0).standard_normal((2, size, size))
    first, second = as_operator(layout, a), as_operator(layout, b)
    combined = Operator.stacked([first @ second.T - np.float64(2) * first, second + Operator.identity(layout)])
    expected = np.vstack([a @ b.T - 2 * a, b + np.eye(size)])
    np.testing.assert_allclose(combined.dense(), expected, atol=1e-12)
    np.testing.assert_allclose(combined.T.dense(), expected.T, atol=1e-12)

    solution, _ = conjugate_gradients(combined.T @ combined, layout.take(whole[0]), 1e-12)
    np.testing.assert_allclose(layout.gather(solution), np.linalg.solve(expected.T @ expected, whole[0]), atol=1e-9)


@pytest.mark.parametrize("ranks", [1, 3])
def test_vectors_and_operators_match_dense_algebra(ranks):
    on_ranks(ranks, exercise)


def test_an_exception_in_a_shell_matrix_comes_out_as_itself(comm):
    layout = Layout.blocks(comm, 3)
    with pytest.raises(ZeroDivisionError):
        conjugate_gradients(Operator.symmetric(layout, lambda x: 1 / 0), np.ones(3), 1e-6)
