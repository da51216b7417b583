"""Derivatives of a minimum in its data and bounds."""

import math

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchsecond as ts
from tests.minima.problems import logistic, logistic_data

one_or_many = pytest.mark.parametrize("batched", [False, True])


@one_or_many
def test_gradcheck_in_arguments_bounds_and_what_f_closes_over(batched):
    X, y = logistic_data(2, rows=4, columns=3)
    upper = torch.tensor([[0.05, 9, 9], [9, -0.4, 9]])
    if not batched:
        X, y, upper = X[0], y[0], upper[1]

    def solved(X, upper, penalty):
        found = ts.minimize(
            lambda w, X, y: logistic(w, X, y) + penalty * w.cosh().sum(),
            torch.zeros_like(upper),
            (X, y),
            upper=upper,
            batched=batched,
        )
        assert (found.x == upper).any()
        return found.x, found.loss

    inputs = [each.requires_grad_() for each in (X, upper, torch.tensor(0.3))]
    assert gradcheck(solved, inputs, atol=1e-6, fast_mode=True)
    assert gradgradcheck(solved, inputs, atol=1e-5, fast_mode=True)


@one_or_many
def test_a_large_problem_needs_no_matrix(batched):
    """The minimum of ‖x − y‖² + λ‖x‖² + (Σx)² has a closed form."""
    y = torch.randn((1, 100_000) if batched else 100_000, requires_grad=True)
    penalty = torch.tensor(0.5, requires_grad=True)
    found = ts.minimize(
        lambda x, y: (x - y).square().sum() + penalty * x.square().sum() + x.sum() ** 2,
        torch.zeros_like(y),
        (y,),
        batched=batched,
    )
    exact = (y - y.sum() / (1 + penalty + y.numel())) / (1 + penalty)
    seed = torch.randn_like(y)
    assert_close(
        torch.autograd.grad(found.x, (y, penalty), seed),
        torch.autograd.grad(exact, (y, penalty), seed),
    )


def test_penalties_given_as_options_count():
    y = torch.tensor([3.0, 0.2, -2.0], requires_grad=True)
    found = ts.minimize(lambda x: (x - y).square().sum() / 2, [0, 0, 0], l1=1, weight_decay=1)
    assert_close(found.x, torch.tensor([1.0, 0, -0.5]))
    assert_close(torch.autograd.grad(found.x.sum(), y)[0], torch.tensor([0.5, 0, 0.5]))


def test_a_maximum_is_differentiable_too():
    def highest(a):
        found = ts.minimize(lambda x: (a * x - x.exp()).sum(), [0.0, 0.0], maximize=True)
        return found.x, found.loss

    assert gradcheck(highest, [torch.tensor([2.0, 0.5], requires_grad=True)])


def test_a_failed_problem_passes_no_gradient_and_spoils_no_shared_one():
    centres = torch.tensor([[1.0], [math.nan], [3.0]], requires_grad=True)
    factor = torch.tensor(2.0, requires_grad=True)
    with pytest.warns(UserWarning, match="1 of 3"):
        found = ts.minimize(
            lambda x, c: (x - factor * c).cosh().sum(), torch.zeros(3, 1), (centres,), batched=True
        )
    found.x[found.converged].sum().backward()
    assert_close(centres.grad, torch.tensor([[2.0], [0], [2]]))
    assert factor.grad.item() == pytest.approx(4)


@one_or_many
def test_the_weights_of_a_module_and_a_graph_made_outside_f(batched):
    layer = torch.nn.Linear(2, 2)
    inputs = torch.randn(3, 2)
    shared = layer(inputs).sum(0)
    found = ts.minimize(
        lambda x, u: (x - layer(u) - shared).square().sum(),
        torch.zeros(3, 2),
        (inputs,),
        batched=batched,
    )
    expected = layer(inputs) + layer(inputs).sum(0)
    assert_close(
        torch.autograd.grad(found.x.square().sum(), layer.weight),
        torch.autograd.grad(expected.square().sum(), layer.weight),
    )


@one_or_many
def test_a_minimum_inside_the_function_of_another(batched):
    def outer(a):
        inner = ts.minimize(lambda x: (x.exp() - a * x).sum(), [[0.0]], batched=batched)
        return (inner.x.sum() - 1) ** 2

    assert ts.minimize(outer, 2.0).x.item() == pytest.approx(math.e)


def test_a_custom_function_without_second_derivatives_is_refused():
    class Exp(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.result = x.exp()
            return x.exp()

        @staticmethod
        def backward(context, gradient):
            return gradient * context.result

    def f(x, a):
        return (Exp.apply(x) + x.square() - a * x).sum()

    a = torch.ones(1, requires_grad=True)
    with pytest.raises(ValueError, match="second derivatives"):
        ts.minimize(f, [1.0], (a,))
    with torch.no_grad():
        assert ts.minimize(f, [1.0], (a,)).x.item() == pytest.approx(0, abs=1e-7)
