import gc
import math
from itertools import pairwise

import numpy as np
import pytest
import statsmodels.api as sm
import torch
import torch.nn.functional as F
from torch.autograd.function import once_differentiable

import torchsecond as ts
from tests.problems import LeastSquares, SmallNet, closure_for, flat, minimize, rosenbrock

pytestmark = pytest.mark.usefixtures("float64")


def start(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def branin(x):
    valley = x[1] - 5.1 * x[0] ** 2 / (4 * math.pi**2) + 5 * x[0] / math.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * x[0].cos() + 10


@pytest.mark.parametrize(
    ("method", "options", "expected"),
    [
        (ts.Newton, {}, [0, 0]),
        (ts.Newton, {"line_search_fn": None, "lr": 0.7}, [0.9, -1.2]),
        (ts.Newton, {"line_search_fn": None, "damping": 1.0}, [1, -2]),
        (ts.DiagonalNewton, {}, [0, 0]),
        (ts.DiagonalNewton, {"diagonal": "estimate"}, [0, 0]),
        (
            ts.DiagonalNewton,
            {"diagonal": torch.tensor([4.0, 4.0]), "line_search_fn": None},
            [1.5, -3],
        ),
        (ts.DiagonalNewton, {"diagonal": lambda: torch.tensor([2.0, 1.0])}, [0, 0]),
        (ts.HessianFree, {"preconditioner": "diagonal"}, [0, 0]),
        (ts.HessianFree, {"preconditioner": lambda v: v / torch.tensor([2.0, 1.0])}, [0, 0]),
    ],
)
def test_one_iteration_on_a_quadratic(method, options, expected):
    x = start(3, -4)
    minimize(method, [x], lambda: x[0] ** 2 + x[1] ** 2 / 2, max_iter=1, **options)
    assert x.tolist() == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize("trust_region", [False, True])
@pytest.mark.parametrize(
    ("loss", "first", "best"), [(rosenbrock, (-1.2, 1), (1, 1)), (branin, (4, 4), (math.pi, 2.275))]
)
def test_quadratic_convergence(loss, first, best, trust_region):
    x, errors = start(*first), []
    optimizer = ts.Newton([x], trust_region=trust_region)
    optimizer.minimize(
        lambda: loss(x), callback=lambda _: errors.append(math.dist(x.tolist(), best))
    )
    close = [(before, after) for before, after in pairwise(errors) if 1e-8 < before < 1e-2]
    assert close and all(after <= 100 * before**2 for before, after in close)
    assert errors[-1] < 1e-14


@pytest.mark.parametrize("correlation", [0, 0.99])
def test_logistic_regression_in_about_ten_iterations(correlation):
    index = torch.arange(11.0)
    X = (
        torch.randn(500, 11)
        @ torch.linalg.cholesky(correlation ** (index - index[:, None]).abs()).T
    )
    y, theta = torch.bernoulli((X @ (index - 5)).sigmoid()), torch.zeros(11, requires_grad=True)
    minimize(
        ts.Newton, [theta], lambda: F.binary_cross_entropy_with_logits(X @ theta, y), max_iter=11
    )
    estimate = sm.GLM(y.numpy(), X.numpy(), sm.families.Binomial()).fit(tol=1e-14).params
    np.testing.assert_allclose(theta.detach(), estimate, rtol=0, atol=1e-8)


@pytest.mark.parametrize("trust_region", [False, True])
@pytest.mark.parametrize("method", [ts.Newton, ts.HessianFree])
@pytest.mark.parametrize(("sign", "first"), [(1, (0, 0)), (1, (1, 0)), (-1, (0, 0))])
def test_saddles_and_maxima_are_left(method, trust_region, sign, first):
    x = start(*first)
    result = minimize(
        method,
        [x],
        lambda: (x**4).sum() / 2 + sign * x[0] ** 2 - x[1] ** 2,
        trust_region=trust_region,
    )
    assert result.converged and result.loss == pytest.approx(-0.5 if sign > 0 else -1)


@pytest.mark.parametrize("method", [ts.Newton, ts.HessianFree, ts.DiagonalNewton, ts.SR1])
def test_zero_and_negative_curvature(method):
    x, linear = start(0.1), start(9)
    result = minimize(
        method, [x, linear], lambda: x.cos().sum() + F.huber_loss(linear, torch.zeros(1))
    )
    assert result.converged and result.loss == pytest.approx(-1)


class LeavesTorch(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.exp()

    @staticmethod
    def backward(ctx, gradient):
        return gradient * torch.from_numpy(np.exp(ctx.saved_tensors[0].detach().numpy()))


class Once(LeavesTorch):
    backward = staticmethod(once_differentiable(LeavesTorch.backward))


def by_hand(x):
    x.grad = (x.exp() - 2 + x).detach()
    return (x.exp() - 2 * x + x**2 / 2).sum().item()


@pytest.mark.parametrize("method", [ts.Newton, ts.HessianFree, ts.DiagonalNewton])
@pytest.mark.parametrize("exp", [LeavesTorch.apply, Once.apply, None])
def test_a_false_hessian_is_never_used(method, exp):
    x = start(1)
    optimizer = method([x], line_search_fn=None)
    with pytest.warns(UserWarning, match="finite differences") as caught:
        for expected in (1 - (math.e - 1) / (math.e + 1), None):
            optimizer.step(lambda: (exp(x) - 2 * x + x**2 / 2).sum() if exp else by_hand(x))
            assert expected is None or x.item() == pytest.approx(expected, abs=1e-8)
    assert len(caught) == 1 and optimizer.result.curvature == "differences"


class ExpWithoutDerivative(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.exp()

    @staticmethod
    def backward(ctx, gradient):
        raise NotImplementedError


class ExpWithOneDerivative(LeavesTorch):
    @staticmethod
    def backward(ctx, gradient):
        return gradient * ExpWithoutDerivative.apply(*ctx.saved_tensors)


def test_a_second_derivative_that_fails_without_a_message_gives_way_to_differences():
    x = start(1)
    with pytest.warns(UserWarning, match="NotImplementedError.*finite differences"):
        result = minimize(ts.Newton, [x], lambda: (ExpWithOneDerivative.apply(x) - 2 * x).sum())
    assert result.converged and x.item() == pytest.approx(math.log(2))


def test_a_gradient_method_is_judged_although_the_second_derivative_fails_without_a_message():
    x = torch.ones(5, requires_grad=True)
    slopes = torch.arange(2.0, 7.0)
    result = minimize(ts.LBFGS, [x], lambda: (ExpWithOneDerivative.apply(x) - slopes * x).sum())
    assert result.converged
    torch.testing.assert_close(x.detach(), slopes.log(), rtol=0, atol=1e-6)


def test_fused_attention_falls_back():
    query, keys = (
        torch.randn(1, 1, 2, 8, dtype=torch.float32, requires_grad=True),
        torch.randn(1, 1, 5, 8).float(),
    )
    with pytest.warns(UserWarning, match="finite differences"):
        result = minimize(
            ts.HessianFree,
            [query],
            lambda: F.scaled_dot_product_attention(query, keys, keys).square().sum(),
            8,
        )
    assert result.loss < result.history[0].loss / 1.5


def test_products_are_counted_and_cost_no_closure_calls():
    problem = LeastSquares()
    result = minimize(ts.HessianFree, [problem.w], problem, max_iter=3, max_cg_iter=1)
    assert (result.products, result.evaluations, result.curvature) == (
        5,
        4,
        "autograd",
    )  # Two are along the last step.


def test_an_estimated_diagonal_scales_a_large_problem():
    scales, x = torch.logspace(0, 6, 300), torch.zeros(300, requires_grad=True)
    result = minimize(
        ts.DiagonalNewton,
        [x],
        lambda: (scales * (x - 1) ** 2).sum() + 0.1 * x.diff().square().sum(),
        25,
    )
    assert (x - 1).abs().max() < 1e-6 and result.products <= 4 * 25


@pytest.mark.parametrize(
    ("rows", "columns", "products"), [(5000, 10, 10), (50, 30, 30), (5000, 30, 4), (5000, 123, 4)]
)
def test_the_diagonal_is_exact_only_where_that_is_cheap(rows, columns, products):
    X, w = torch.randn(rows, columns), torch.zeros(columns, requires_grad=True)
    assert (
        minimize(ts.DiagonalNewton, [w], lambda: F.softplus(X @ w).sum(), max_iter=1).products
        == products
    )


@pytest.mark.parametrize("method", [ts.Newton, ts.HessianFree, ts.LevenbergMarquardt])
def test_no_graph_outlives_its_step(method):
    net, counts = SmallNet(), []
    optimizer = method(net.params)
    gc.collect()
    gc.disable()
    try:
        for count in (5, 40):
            for _ in range(count):
                net.y += 0.01 * torch.randn_like(net.y)
                optimizer.step(closure_for(optimizer, net))
            counts.append(sum(type(thing) is torch.Tensor for thing in gc.get_objects()))
    finally:
        gc.enable()
    # The state may have gained a vector, whereas a leak would add a tensor at every step.
    assert counts[1] <= counts[0] + 1 and flat(net.params).isfinite().all()
