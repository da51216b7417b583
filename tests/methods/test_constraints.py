"""l1 penalties and bounds."""

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear
from sklearn.linear_model import ElasticNet

import torchsecond as ts
from benchmarks.problems.mgh import PROBLEMS
from benchmarks.problems.tracing import trace_scipy
from tests.capabilities import EVERY
from tests.problems import LeastSquares, minimize

pytestmark = pytest.mark.usefixtures("float64")
sparse = pytest.mark.parametrize("method", [method for method in EVERY if method.l1], ids=str)
bounded = pytest.mark.parametrize("method", [method for method in EVERY if method.bounds], ids=str)


@sparse
@pytest.mark.parametrize(("decay", "positive"), [(0.0, False), (0.1, True)])
@pytest.mark.parametrize("scale", [1.0, 1e-12])
def test_the_lasso_has_scikit_learns_exact_zeros(method, decay, positive, scale):
    X, w, b = (
        torch.randn(50, 8),
        torch.randn(8, requires_grad=True),
        torch.zeros((), requires_grad=True),
    )
    y = X[:, :3] @ torch.tensor([2, -1, 0.5]) + 3 + torch.randn(50) / 3
    penalised = {
        "params": [w],
        "l1": 0.1 * scale,
        "weight_decay": decay * scale,
        "lower": 0 if positive else None,
    }
    result = minimize(
        method, [penalised, {"params": [b]}], lambda: scale * (X @ w + b - y).square().mean() / 2
    )
    peer = ElasticNet(0.1 + decay, l1_ratio=0.1 / (0.1 + decay), positive=positive, tol=1e-14).fit(
        X, y
    )
    assert result.converged, result.message
    assert (w == 0).any()
    np.testing.assert_allclose([*w.tolist(), b.item()], [*peer.coef_, peer.intercept_], rtol=1e-8)


@bounded
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_closure_never_sees_a_point_outside_the_box(method, dtype):
    problem = LeastSquares(dtype)
    lower, upper = torch.tensor([1.7, -np.inf, 0.25, -3]), torch.tensor([5, 0.1, 0.25, np.inf])

    def loss():
        assert ((lower <= problem.w.double()) & (problem.w.double() <= upper)).all()
        return problem()

    optimizer = method([problem.w], lower=lower, upper=upper)
    optimizer.step(loss)
    assert optimizer.minimize(loss).converged
    limits = lower, upper.nextafter(torch.tensor(np.inf))
    expected = lsq_linear(
        problem.A.double().numpy(), problem.b.double().numpy(), limits, method="bvls", tol=1e-14
    ).x
    problem.assert_solved(expected=torch.tensor(expected, dtype=dtype))
    assert problem.w[2] == 0.25


@bounded
def test_crossed_bounds_are_an_error(method):
    with pytest.raises(ValueError, match="crossed"):
        method([torch.zeros(2, requires_grad=True)], lower=torch.tensor([0, 2.0]), upper=1.0)


@pytest.mark.parametrize("name", PROBLEMS)
def test_bounded_problems_reach_scipys_minimum(name):
    """In turn, a coordinate is cut short of its best value, bounded exactly there, or left free."""
    problem = PROBLEMS[name]
    x, first = (
        torch.tensor(problem.start, dtype=torch.float64, requires_grad=True),
        np.array(problem.start, float),
    )
    minimize(ts.LevenbergMarquardt, [x], lambda: problem.loss(x), max_iter=12)
    travel = x.detach().numpy() - first
    wall = first + travel * np.resize([0.8, 1, 1e3], len(first))
    lower, upper = np.where(travel < 0, wall, -np.inf), np.where(travel >= 0, wall, np.inf)

    def loss_to_reach(start):
        bounds = list(zip(lower, upper))
        loss, _ = trace_scipy("L-BFGS-B", problem.loss, start, max_iter=200, bounds=bounds)
        return loss * (1 + 1e-8) + 1e-14

    target = loss_to_reach(first)
    for method in (ts.LBFGS, ts.LevenbergMarquardt):
        x.detach().copy_(torch.tensor(first))
        optimizer = method([x], lower=lower, upper=upper)
        result = optimizer.minimize(
            lambda: problem.loss(x), callback=lambda row: row.loss <= target
        )
        if name == "trigonometric" and result.loss > target:
            # This box holds several local minima. SciPy must then agree that we are at one.
            assert result.converged
            assert result.loss <= loss_to_reach(x.detach().numpy().copy())
        else:
            assert result.loss <= target


@pytest.mark.parametrize("method", [ts.LBFGS, ts.LevenbergMarquardt])
def test_a_minimum_is_recognised_where_flat_terms_cancel(method):
    """The residuals hold n − Σ cos x at small x, which the last bits of x do not change."""
    for _ in range(20):
        x = (0.07 + 0.03 * torch.rand(10)).requires_grad_()
        result = method([x], upper=0.1).minimize(lambda x=x: PROBLEMS["trigonometric"].loss(x))
        assert result.converged, result.message


def test_many_coordinates_of_which_few_are_bounded():
    target, x = torch.randn(20_000), torch.zeros(20_000, requires_grad=True)
    scales, lower = torch.rand(20_000) + 1, torch.where(torch.arange(20_000) < 50, -0.5, -torch.inf)
    minimize(ts.LBFGS, [x], lambda: (scales * (x - target) ** 2).sum(), max_iter=15, lower=lower)
    torch.testing.assert_close(x.detach(), target.clamp_min(lower), rtol=0, atol=1e-6)
