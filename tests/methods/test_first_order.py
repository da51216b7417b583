"""Gradient methods: their iterates, and the textbook rates as inequalities."""

import math

import pytest
import torch

import torchsecond as ts
from tests.problems import SmallNet, closure_for, flat, minimize

pytestmark = pytest.mark.usefixtures("float64")


class Quadratic:
    """(w − w*)ᵀA(w − w*)/2 from w = 0, with eigenvalues from `least` to 1."""

    def __init__(self, least, size=12):
        rotation = torch.linalg.qr(torch.randn(size, size)).Q
        self.A = rotation * torch.logspace(math.log10(least), 0, size) @ rotation.T
        self.best, self.w = torch.randn(size), torch.zeros(size, requires_grad=True)
        self.distance = self.best.square().sum().item()

    def __call__(self):
        return (self.w - self.best) @ self.A @ (self.w - self.best) / 2

    def losses(self, method, count, **options):
        self.w.data.zero_()
        return [
            record.loss
            for record in minimize(method, [self.w], self, max_iter=count, **options).history
        ]


@pytest.mark.parametrize("step", [1.0, 0.3])
def test_sublinear_rates(step):
    problem, fixed = Quadratic(1e-6), {"lr": step, "line_search_fn": None}
    for k, loss in enumerate(problem.losses(ts.GradientDescent, 100, **fixed)[1:], 1):
        assert loss <= problem.distance / (2 * step * k)
    for schedule in ("t_sequence", "simple"):
        for k, loss in enumerate(
            problem.losses(ts.Nesterov, 200, schedule=schedule, restart=False, **fixed)[1:], 1
        ):
            assert loss <= 2 * problem.distance / (step * (k + 1) ** 2)


def test_linear_rates_under_strong_convexity():
    mu, fixed = 0.01, {"line_search_fn": None}
    problem = Quadratic(mu)
    losses = problem.losses(ts.GradientDescent, 100, **fixed)
    assert all(loss <= (1 - mu) ** k * losses[0] for k, loss in enumerate(losses))
    losses = problem.losses(
        ts.Nesterov, 150, schedule="strongly_convex", strong_convexity=mu, restart=False, **fixed
    )
    assert all(
        loss <= (1 - mu**0.5) ** k * (losses[0] + mu * problem.distance / 2)
        for k, loss in enumerate(losses)
    )


def test_restart_recovers_a_linear_rate():
    problem = Quadratic(0.01)
    restarted, plain = (
        problem.losses(ts.Nesterov, 200, restart=flag, line_search_fn=None)
        for flag in (True, False)
    )
    assert restarted[-1] < 1e-4 * min(plain)


def test_the_heavy_ball_follows_torch():
    ours, theirs = SmallNet(), SmallNet()
    minimize(ts.GradientDescent, ours.params, ours, max_iter=20, lr=0.1, momentum=0.8)
    optimizer = torch.optim.SGD(theirs.params, lr=0.1, momentum=0.8)
    for _ in range(20):
        optimizer.step(closure_for(optimizer, theirs))
    torch.testing.assert_close(flat(ours.params), flat(theirs.params), rtol=1e-12, atol=0)


def test_too_long_a_fixed_step_is_called_divergence():
    problem = Quadratic(0.1)
    result = minimize(ts.GradientDescent, [problem.w], problem, lr=5.0, line_search_fn=None)
    assert result.status is ts.Status.DIVERGED and problem.w.isfinite().all()


@pytest.mark.parametrize(
    ("variant", "powers"), [("long", [0, 0]), ("short", [1, 1]), ("alternating", [0, 1])]
)
def test_spectral_steps(variant, powers):
    problem, points = Quadratic(0.1), [torch.zeros(12)]
    optimizer = ts.BarzilaiBorwein([problem.w], variant=variant, line_search_fn=None)
    history = optimizer.minimize(
        problem, max_iter=3, callback=lambda _: points.append(flat([problem.w]))
    ).history
    for k, power in enumerate(powers):
        s = points[k + 1] - points[k]
        weighted = s @ problem.A.matrix_power(power)
        assert history[k + 2].step_length == pytest.approx(
            (weighted @ s / (weighted @ problem.A @ s)).item()
        )


@pytest.mark.parametrize(
    "variant", ["fletcher_reeves", "polak_ribiere", "hestenes_stiefel", "dai_yuan", "hager_zhang"]
)
def test_conjugate_gradients_end_in_n_exact_steps(variant):
    problem, options = Quadratic(0.01, size=5), {"variant": variant, "line_search_fn": "exact"}
    assert problem.losses(ts.NonlinearCG, 5, **options)[-1] < 1e-16
    assert (
        problem.losses(ts.NonlinearCG, 1, preconditioner=problem.A.inverse().mv, **options)[-1]
        < 1e-16
    )
    net = SmallNet()
    losses = [
        record.loss
        for record in minimize(ts.NonlinearCG, net.params, net, 40, variant=variant).history
    ]
    assert losses == sorted(losses, reverse=True) and losses[-1] < losses[0] / 2


def test_coordinate_descent_with_known_constants_is_gauss_seidel():
    problem = Quadratic(0.1)
    problem.losses(ts.CoordinateDescent, 1, lipschitz=problem.A.diagonal())
    torch.testing.assert_close(
        problem.w.detach(), torch.linalg.solve(problem.A.tril(), problem.A @ problem.best)
    )


@pytest.mark.parametrize(
    "options", [{"order": "random"}, {"block_size": 4}, {"block_size": "parameter", "lipschitz": 1}]
)
def test_coordinate_descent_variants(options):
    assert Quadratic(0.3, size=6).losses(ts.CoordinateDescent, 60, **options)[-1] < 1e-16
