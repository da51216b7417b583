"""A status that is true and prompt, in any units."""

import math
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchsecond as ts
from benchmarks.problems.mgh import PROBLEMS
from tests.capabilities import DEFAULTS, SEARCHING
from tests.problems import LeastSquares, minimize

pytestmark = pytest.mark.usefixtures("float64")
dtypes = pytest.mark.parametrize(
    "dtype", [torch.float32, torch.float64], ids=["float32", "float64"]
)

KINDS = [
    lambda z, y: (z - y).square().mean(),
    lambda z, y: F.binary_cross_entropy_with_logits(z, y.sigmoid()),
    lambda z, y: (z.exp() - y.exp() * z).mean(),
]


def awkward_problem(seed, dtype):
    """A convex loss on shifted and rescaled features: X, y, the loss function and its minimum."""
    generator = np.random.default_rng(seed)
    columns = generator.integers(1, 5)
    digits = 3.5 if dtype == torch.float32 else 8
    plain = torch.from_numpy(generator.normal(size=(40, columns)))
    shifts = 10 ** torch.from_numpy(generator.uniform(-1, digits, columns))
    scales = 10 ** torch.from_numpy(generator.uniform(-4, 4, columns))
    X = torch.cat([((plain + shifts) * scales).to(dtype), torch.ones(40, 1, dtype=dtype)], 1)
    y = (plain.sum(1) / 2 + torch.from_numpy(generator.normal(size=40)) / 2).to(dtype)
    kind = KINDS[seed % 3]

    # The minimum comes from Newton's method in float64, on an orthonormal basis of the features.
    basis = torch.linalg.qr(X.double()).Q

    def loss(v):
        return kind(basis @ v, y.double())

    v = torch.zeros(columns + 1)
    for iteration in range(30):
        hessian = torch.autograd.functional.hessian(loss, v)
        length = 0.5 if iteration < 9 else 1.0
        v -= length * torch.linalg.solve(hessian, torch.func.grad(loss)(v))
    return X, y, kind, loss(v).item()


@dtypes
@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 0)) for seed in range(40)]
)
def test_where_it_says_converged_only_rounding_is_left(seed, dtype):
    X, y, kind, least = awkward_problem(seed, dtype)
    epsilon = torch.finfo(dtype).eps
    at_minimum = set()
    converged = set()
    for method in DEFAULTS:
        w = torch.zeros(X.shape[1], dtype=dtype, requires_grad=True)
        result = method([w]).minimize(lambda w=w: kind(X @ w, y), max_eval=250)
        predictor_rounding = epsilon * (X.abs() @ w.detach().abs()).max().item()
        excess = kind(X.double() @ w.detach().double(), y.double()).item() - least
        if excess <= 100 * epsilon * abs(least) + predictor_rounding:
            at_minimum.add(str(method))
        if result.converged:
            converged.add(str(method))
    assert converged <= at_minimum
    # These two do not depend on the features' scales, so they must solve every such problem.
    assert {"GaussNewton", "FisherScoring"} <= at_minimum
    if seed == 0:
        assert {"Newton", "GaussNewton", "LevenbergMarquardt", "FisherScoring"} <= converged


@pytest.mark.parametrize("seed", [8, 13, 16, 26, 32])
@dtypes
def test_a_right_gradient_is_not_blamed_where_large_parameters_cancel(seed, dtype):
    X, y, kind, least = awkward_problem(seed, dtype)
    w = torch.zeros(X.shape[1], dtype=dtype, requires_grad=True)
    result = ts.GaussNewton([w]).minimize(lambda: kind(X @ w, y), max_eval=250)
    assert result.status in (ts.Status.CONVERGED, ts.Status.STALLED), result.message
    assert result.loss == pytest.approx(least, abs=1e-3)


@pytest.mark.parametrize("method", [ts.LBFGS, ts.GradientDescent])
def test_a_wrong_gradient_is_blamed_where_large_parameters_cancel(method):
    x = torch.tensor([1e7, 1 - 1e7], requires_grad=True)

    def closure():
        total = x.detach().sum()
        x.grad = -2 * total.expand(2).clone()
        return total.square()

    result = method([x]).minimize(closure)
    assert result.status is ts.Status.SEARCH_FAILED and "check_gradient" in result.message


@pytest.mark.parametrize(
    "method", [ts.LBFGS, ts.BFGS, ts.Newton, ts.LevenbergMarquardt, ts.HessianFree]
)
@pytest.mark.parametrize(
    ("dtype", "first", "gap"), [(torch.float64, 1.66e9, 60.0), (torch.float32, 2010.0, 1.0)]
)
def test_a_line_through_timestamps_or_years(method, dtype, first, gap):
    x = first + gap * torch.arange(11, dtype=dtype)
    y, line = (20 + 3 * torch.arange(11) + torch.randn(11)).to(dtype), nn.Linear(1, 1, dtype=dtype)
    result = minimize(method, line.parameters(), lambda: F.mse_loss(line(x[:, None])[:, 0], y), 500)
    assert result.status in (ts.Status.CONVERGED, ts.Status.STALLED)
    tolerance = 1e-4 if result.converged else 0.01
    assert line.weight.item() == pytest.approx(np.polyfit(x - first, y, 1)[0], rel=tolerance)


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 0)) for seed in range(8)]
)
def test_a_float32_net_is_not_called_converged_while_half_its_loss_is_in_reach(seed):
    torch.manual_seed(seed)
    x, net = (
        torch.linspace(-1, 1, 100)[:, None].float(),
        nn.Sequential(nn.Linear(1, 10), nn.Tanh(), nn.Linear(10, 1)).float(),
    )
    result = minimize(
        ts.LevenbergMarquardt, net.parameters(), lambda: F.mse_loss(net(x), (3 * x).sin()), 150
    )
    net.double()
    wide = minimize(
        ts.LevenbergMarquardt,
        net.parameters(),
        lambda: F.mse_loss(net(x.double()), (3 * x).sin().double()),
        60,
    )
    assert result.loss < 1e-6 and (not result.converged or wide.loss > result.loss / 2)


@pytest.mark.parametrize(
    "method", [ts.Newton, partial(ts.HessianFree, curvature="gauss_newton"), ts.FisherScoring]
)
def test_a_direction_that_changes_nothing_is_not_followed(method):
    X, model = torch.randn(300, 4), nn.Linear(4, 3)
    y = torch.distributions.Categorical(logits=X @ torch.randn(4, 3)).sample()
    result = minimize(method, model.parameters(), lambda: F.cross_entropy(model(X), y))
    assert result.converged and result.grad_norm < 1e-8 and model.weight.abs().max() < 100


@dtypes
@pytest.mark.parametrize("method", SEARCHING, ids=str)
@pytest.mark.parametrize("kind", range(3))
def test_a_run_ends_soon_after_its_final_loss(method, dtype, kind):
    X = torch.randn(80, 6, dtype=dtype) * torch.linspace(0.3, 1, 6, dtype=dtype)
    y, w = (
        X.sum(1) / 2 + torch.randn(80, dtype=dtype) / 2,
        torch.zeros(6, dtype=dtype, requires_grad=True),
    )
    result = minimize(method, [w], lambda: KINDS[kind](X @ w, y))
    level = result.loss + 8 * torch.finfo(dtype).eps * abs(result.loss)
    there = next(record.evaluations for record in result.history if record.loss <= level)
    assert result.converged and result.evaluations <= 1.4 * there + 8


@pytest.mark.parametrize(
    ("model", "x", "truth", "start"),
    [
        (
            lambda p, x: p[2] + p[1] * (-x * p[0] / 1.6e-16).exp(),
            (0, 0.9),
            [3.3e-16, 2400, 5000],
            [4e-16, 1900, 5400],
        ),
        (lambda p, x: p[0] * (-p[1] / (8.314 * x)).exp(), (300, 400), [3e13, 9e4], [1e13, 8e4]),
        (lambda p, x: p[0] * (x / (0.025 * p[1])).expm1(), (0.1, 0.6), [2e-12, 1.4], [1e-11, 1.7]),
        (
            lambda p, x: (p[0] + 1 / (1 / p[1] + 1j * x * p[2])).abs(),
            (1e3, 1e6),
            [50, 2e4, 3e-9],
            [80, 1e4, 1e-9],
        ),
    ],
    ids=["cross-section", "Arrhenius", "diode", "impedance"],
)
def test_curves_in_their_own_units(model, x, truth, start):
    x, p = torch.linspace(*x, 20), torch.tensor(start, requires_grad=True)
    y = model(torch.tensor(truth), x)
    result = minimize(ts.LevenbergMarquardt, [p], lambda: (model(p, x) - y).square().sum(), 300)
    assert result.converged and p.tolist() == pytest.approx(truth, rel=1e-7, abs=0)


class NanError(RuntimeError):
    """As GPyTorch defines it."""


def _raising(error):
    def loss(p):
        if p.item() <= 0:
            raise error
        return 9 * p - p.log()

    return loss


@pytest.mark.parametrize("method", [ts.LBFGS, ts.Newton, ts.LevenbergMarquardt, ts.SR1])
@pytest.mark.parametrize(
    "loss",
    [
        lambda p: 9 * p - 2 * torch.linalg.cholesky(p.view(1, 1)).log()[0] * 1,
        lambda p: -torch.distributions.Exponential(p).log_prob(torch.tensor(9.0)),
        _raising(NanError("cholesky_cpu")),
        _raising(AssertionError("underflow in dt 0.0")),
    ],
)
def test_a_numerical_error_at_a_trial_is_a_step_too_long(method, loss):
    p = torch.ones(1, requires_grad=True)
    try:
        result = minimize(method, [p], lambda: loss(p).sum())
    except ValueError as error:
        assert method is ts.LevenbergMarquardt and "cholesky" in str(error)
    else:
        assert result.converged and p.item() == pytest.approx(1 / 9)


def test_other_errors_and_those_that_no_shorter_step_cures_reach_the_user():
    p = torch.ones(1, requires_grad=True)
    with pytest.raises(ValueError, match="a bug"):
        minimize(ts.LBFGS, [p], lambda: _raising(ValueError("a bug"))(p).sum())
    with pytest.raises(NanError):
        minimize(ts.LBFGS, [p], lambda: _raising(NanError())(p - 1).sum())
    with pytest.raises(NanError):
        minimize(ts.LBFGS, [p], lambda: _raising(NanError())(p * (p == 1)).sum())
    assert p.item() == 1


def test_a_nan_gradient_is_not_called_a_nan_loss():
    p = torch.ones(2, requires_grad=True)
    result = minimize(
        ts.LBFGS,
        [p],
        lambda: p.square().sum() + torch.where(p > 9, (p - 1 + 1e-30).sqrt(), 0).sum(),
    )
    assert result.status is ts.Status.SEARCH_FAILED and "its gradient is NaN" in result.message


@pytest.mark.parametrize("method", [ts.Newton, ts.LBFGS, ts.LevenbergMarquardt])
def test_sums_in_a_varying_order_are_one_objective(method):
    X, y, order = torch.randn(2000, 5).float(), torch.rand(2000).float(), np.random.default_rng(0)
    w = torch.zeros(5, dtype=torch.float32, requires_grad=True)
    optimizer, statuses = method([w], max_iter=1), []
    for _ in range(40):
        optimizer.step(
            lambda: F.binary_cross_entropy_with_logits(
                X[rows := order.permutation(2000)] @ w, y[rows]
            )
        )
        statuses.append(optimizer.result.status)
    assert set(statuses[-10:]) == {ts.Status.CONVERGED}
    gradient = X.double().T @ ((X.double() @ w.detach().double()).sigmoid() - y) / 2000
    assert gradient.abs().max() < 1e-6


@pytest.mark.parametrize("method", [ts.LBFGS, ts.BFGS, ts.NonlinearCG])
def test_a_saddle_that_symmetry_leads_to_is_left(method):
    # The residual of the least squares keeps the gradient from being exactly zero at the saddle.
    problem = LeastSquares()
    z = torch.zeros(1, requires_grad=True)
    result = minimize(method, [problem.w, z], lambda: problem() + (z.square().sum() - 1) ** 2)
    assert result.converged and "curves upwards in every direction" in result.message
    assert abs(z.item()) == pytest.approx(1)
    problem.assert_solved()


@pytest.mark.parametrize("method", [ts.LBFGS, ts.BFGS, ts.NonlinearCG])
def test_a_saddle_with_a_gradient_of_exactly_zero_is_not_called_a_minimum(method):
    x = torch.tensor([1.0, 0.0], requires_grad=True)
    result = minimize(method, [x], lambda: (x[0] - 0.3).cosh() + x[0] / 7 + (x[1] ** 2 - 1) ** 2)
    assert result.converged and x[0].item() == pytest.approx(0.3 - math.asinh(1 / 7))
    if x[1].item() == 0:
        assert result.grad_norm == 0 and "stationary" in result.message
    else:
        assert abs(x[1].item()) == pytest.approx(1)


def test_the_saddle_of_biggs_exp6_is_left():
    (problem,) = (problem for name, problem in PROBLEMS.items() if "biggs" in name.lower())
    x = torch.tensor(problem.start, dtype=torch.float64, requires_grad=True)
    result = minimize(ts.LBFGS, [x], lambda: problem.loss(x))
    assert result.converged and math.sqrt(result.loss) < 1e-10


@pytest.mark.parametrize("method", [ts.LBFGS, ts.Newton, ts.GradientDescent])
def test_a_coordinate_without_curvature_is_not_said_to_curve_upwards(method):
    # At x[1] = 0 the loss has a maximum in x[1], with neither slope nor curvature.
    x = torch.tensor([1.0, 0.0], requires_grad=True)

    def loss():
        return (x[0] - 0.3).cosh() + x[0] / 7 + (x[0] - 1).square() - x[1] ** 4

    result = minimize(method, [x], loss)
    assert result.converged and x[1].item() == 0
    assert "curves upwards" not in result.message and "stationary" in result.message


def test_a_coordinate_that_a_bound_holds_needs_no_curvature():
    # The loss rises linearly from the bound on x[1], so the minimum is strict.
    x = torch.tensor([1.0, 0.0], requires_grad=True)

    def loss():
        return (x[0] - 0.3).cosh() + x[0] / 7 + (x[0] - 1).square() + x[1]

    result = ts.LBFGS([x], lower=0.0).minimize(loss)
    assert result.converged and "curves upwards in every direction" in result.message


@pytest.mark.parametrize("method", [ts.Newton, ts.HessianFree])
def test_the_verdict_does_not_depend_on_how_a_run_is_split_into_steps(method):
    # With over 100 parameters, the run's work decides whether the test forms the whole Hessian.
    A, b = torch.randn(240, 120), torch.randn(240)

    def run(max_iter):
        x = torch.zeros(120, requires_grad=True)
        optimizer = method([x], max_iter=max_iter)
        for _ in range(100 // max_iter):
            optimizer.step(lambda: (A @ x - b).cosh().sum())
        assert optimizer.result.converged
        return x.tolist(), optimizer.result.message

    assert run(max_iter=1) == run(max_iter=100)
