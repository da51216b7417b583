"""Gauss-Newton, Levenberg-Marquardt and Fisher scoring, end to end."""

import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
import torch
import torch.nn.functional as F

import torchsecond as ts
from benchmarks.problems.models import Surface
from tests.problems import SmallNet, minimize, rosenbrock

pytestmark = pytest.mark.usefixtures("float64")
X, Y = torch.tensor([[1, 2, 4, 5, 7], [3, 7, 12, 13, 20]], dtype=torch.float64)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (ts.GaussNewton, {}),
        (ts.LevenbergMarquardt, {}),
        (ts.LevenbergMarquardt, {"damping": "diagonal"}),
        (ts.LevenbergMarquardt, {"geodesic": True}),
        (ts.LevenbergMarquardt, {"memory_limit": 0}),
    ],
)
def test_an_exponential_through_five_points(method, options):
    theta = torch.ones(2, requires_grad=True)
    result = minimize(
        method, [theta], lambda: F.mse_loss(theta[0] * (theta[1] * X).exp(), Y), **options
    )
    assert result.converged and theta.tolist() == pytest.approx([4.1358095, 0.2284441], abs=1e-7)


@pytest.mark.parametrize("absolute", [False, True])
def test_the_covariance_is_curve_fits(absolute):
    theta, sigma = torch.ones(2, requires_grad=True), X.sqrt()

    def chi_square():
        return ((theta[0] * (theta[1] * X).exp() - Y) / sigma).square().sum()

    optimizer = ts.LevenbergMarquardt([theta])
    result = optimizer.minimize(chi_square)
    _, expected = scipy.optimize.curve_fit(
        lambda x, a, b: a * np.exp(b * x),
        X.numpy(),
        Y.numpy(),
        [4, 0.2],
        sigma.numpy(),
        absolute,
        ftol=1e-15,
    )
    np.testing.assert_allclose(
        optimizer.covariance(chi_square, absolute_sigma=absolute), expected, rtol=1e-5
    )
    assert optimizer.result is result


def test_a_rank_deficient_jacobian():
    w = torch.zeros(3, requires_grad=True)

    def loss():
        return F.mse_loss((w[0] + w[1]) * X + w[2], Y)

    assert minimize(ts.GaussNewton, [w], loss).converged
    slope, level = np.polyfit(X, Y, 1)
    assert w.tolist() == pytest.approx([slope / 2, slope / 2, level])
    with pytest.warns(UserWarning, match="cannot be estimated"):
        assert ts.LevenbergMarquardt([w]).covariance(loss).isinf().all()


def test_geodesic_acceleration_shortens_a_curved_valley():
    counts = []
    for geodesic in (False, True, None):
        x = torch.tensor([-1.2, 1], requires_grad=True)
        counts.append(
            minimize(
                ts.LevenbergMarquardt, [x], lambda x=x: rosenbrock(x, 1e6), geodesic=geodesic
            ).iterations
        )
        assert x.tolist() == pytest.approx([1, 1])
    assert max(counts[1:]) < counts[0] / 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_no_uphill_step_is_kept(dtype):
    net = SmallNet(dtype)
    losses = [
        record.loss
        for record in minimize(
            ts.LevenbergMarquardt, net.params, net, 120, weight_decay=1e-3
        ).history
    ]
    assert losses == sorted(losses, reverse=True)


def test_a_closure_may_reuse_a_buffer_between_trials():
    x, buffer = torch.tensor([-1.2, 1], requires_grad=True), torch.zeros(())

    def loss():
        return (buffer.fill_(1e3) * (x[1] - x[0] ** 2)) ** 2 + (1 - x[0]) ** 2

    assert minimize(ts.LevenbergMarquardt, [x], loss).converged and x.tolist() == pytest.approx(
        [1, 1]
    )


def test_only_accepted_trials_pay_for_a_backward_pass():
    x, passes = torch.tensor([-1.2, 1], requires_grad=True), []

    def loss():
        (value := rosenbrock(x, 1e10)).grad_fn.register_prehook(
            lambda _: passes.append(value.item())
        )
        return value

    result = minimize(ts.LevenbergMarquardt, [x], loss, 30)
    assert result.evaluations > 2 * result.iterations and set(passes) == {
        record.loss for record in result.history
    }


@pytest.mark.parametrize("shape", [(700, 520), (110, 300)])
def test_a_step_does_not_square_the_condition_of_a_large_jacobian(shape):
    left, _, right = torch.linalg.svd(torch.randn(shape), full_matrices=False)
    A, w = (
        left * torch.logspace(0, -10, min(shape)) @ right,
        torch.zeros(shape[1], requires_grad=True),
    )
    y = A @ (right.T @ torch.randn(min(shape)))
    assert minimize(ts.LevenbergMarquardt, [w], lambda: (A @ w - y).square().sum(), 25).loss < 1e-21


@pytest.mark.slow
def test_past_the_memory_limit_a_sketch_still_fits_a_net_closely():
    problem = Surface(10, 200, "cpu")
    result = minimize(ts.LevenbergMarquardt, problem.params, problem, 30, memory_limit=0)
    assert result.curvature == "matrix-free" and result.loss < 1e-6


def test_hubers_loss_with_outliers():
    w, y = torch.zeros(2, requires_grad=True), Y + torch.tensor([0, 30, 0, 0, 0])
    assert minimize(ts.LevenbergMarquardt, [w], lambda: F.huber_loss(w[0] * X + w[1], y)).converged
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    expected = scipy.optimize.least_squares(
        lambda w: w[0] * X.numpy() + w[1] - y.numpy(), [0, 0], loss="huber", **tight
    )
    assert w.tolist() == pytest.approx(expected.x, abs=1e-6)


def two_steps(method, loss, **options):
    data = sm.datasets.spector.load_pandas()
    design, labels = (
        torch.tensor(sm.add_constant(data.exog).to_numpy()),
        torch.tensor(data.endog.to_numpy()),
    )
    w = torch.zeros(4, requires_grad=True)
    minimize(method, [w], lambda: loss(design @ w, labels), max_iter=2, **options)
    return w.detach()


def test_fisher_scoring_is_newton_for_logit_and_irls_for_probit():
    torch.testing.assert_close(
        *(two_steps(method, ts.losses.logistic) for method in (ts.FisherScoring, ts.Newton))
    )
    scored, newton = (
        two_steps(method, ts.losses.probit) for method in (ts.FisherScoring, ts.Newton)
    )
    assert (scored - newton).abs().max() > 0.01
    data = sm.datasets.spector.load_pandas()
    model = sm.GLM(
        data.endog, sm.add_constant(data.exog), sm.families.Binomial(sm.families.links.Probit())
    )
    np.testing.assert_allclose(scored, model.fit(start_params=np.zeros(4), maxiter=2).params)
    # At zero the two curvatures agree, so switching after one iteration gives Newton's iterates.
    torch.testing.assert_close(
        two_steps(ts.FisherScoring, ts.losses.probit, newton_after=1), newton
    )
