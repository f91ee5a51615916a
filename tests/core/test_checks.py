"""The generic tests must pass a right model, and each must be able to fail."""

import numpy as np
import pytest

from hpcsv import InputError, Layout, Norm, Operator, check_model, check_norm
from hpcsv.singular import solve
from tests.matrix_model import MatrixModel, as_operator, decaying


class Squaring(MatrixModel):
    slope = 2.0

    def __init__(self, comm):
        super().__init__(comm, decaying(20))
        self.initial_state = self.layout.random(0)

    def forecast(self, state, hours):
        return as_operator(self.layout, self.matrix) @ state**2

    def linearise(self, state, hours):
        return as_operator(self.layout, self.matrix) @ Operator.diagonal(self.layout, self.slope * state)


class WrongTangent(Squaring):
    slope = 2.002


class WrongAdjoint(Squaring):
    def linearise(self, state, hours):
        right = super().linearise(state, hours)
        return Operator(self.layout, self.layout, right.__matmul__, lambda y: right.T @ y + 1e-5 * y)


class Affine(Squaring):
    def linearise(self, state, hours):
        right = super().linearise(state, hours)
        return Operator(self.layout, self.layout, lambda x: right @ x + 1e-6, right.T.__matmul__)


def failures(checks):
    return [check.name for check in checks if not check.passed]


def test_right_models_pass(comm):
    assert failures(check_model(Squaring(comm), 1)) == []
    assert failures(check_model(MatrixModel(comm, decaying(20)), 2)) == []


def test_each_fault_is_named(comm):
    assert failures(check_model(WrongTangent(comm), 1)) == ["tangent-linear error: 2 minus its order"]
    assert failures(check_model(WrongAdjoint(comm), 1)) == ["adjoint of the model"]
    assert "linearity" in failures(check_model(Affine(comm), 1))
    model = Squaring(comm)
    model.layout = Layout(comm, 20, [0, *range(19)])
    assert "layout covers the state once" in failures(check_model(model, 1))


def test_a_faulty_norm_is_named(comm):
    layout = Layout.blocks(comm, 20)
    one = Operator.identity(layout)
    lopsided = as_operator(layout, np.eye(20) + 0.1 * np.eye(20, k=1))
    assert failures(check_norm(Norm(one, 2.0 * one, lopsided), "G")) == ["G: inverse of the root", "G: symmetry"]
    assert failures(check_norm(Norm(one, hessian=-1.0 * one), "G")) == ["G: positivity"]


def test_a_solve_refuses_a_wrong_adjoint(comm):
    with pytest.raises(InputError, match="adjoint is wrong"):
        solve(WrongAdjoint(comm), 2, 1)
