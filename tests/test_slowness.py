"""Work that makes no progress is bounded, and a warning names the cause of a slow run.

These tests count work. None measures time.
"""

import random
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchsecond as ts
from tests.problems import closure_for, minimize


def warnings_of(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return [str(warning.message) for warning in caught]


def test_the_verdict_on_a_large_graph_is_brief_and_says_so():
    X, w = torch.randn(20_000, 40), torch.zeros(40, requires_grad=True)
    y = (X.sum(1) / 6 + torch.randn(20_000) > 0).float()
    result = minimize(ts.LBFGS, [w], lambda: F.binary_cross_entropy_with_logits((X * w).sum(1), y))
    assert result.converged and result.products <= 14
    least = ts.fit_glm(X, y, "binomial", intercept=False).coef
    torch.testing.assert_close(w.detach(), least.float(), rtol=0, atol=1e-3)
    assert "upwards in every direction" not in result.message


@pytest.mark.parametrize("shift", [30, 1000])
def test_a_brief_verdict_does_not_call_a_valley_a_minimum(shift):
    plain = torch.randn(60_000, 12)
    X, y = (plain + shift) * torch.logspace(-2, 2, 12), plain.sum(1) + torch.randn(60_000)
    w = torch.zeros(12, requires_grad=True)
    result = minimize(ts.LBFGS, [w], lambda: ((X * w).sum(1) - y).square().mean(), max_iter=150)
    best = torch.linalg.lstsq(X.double(), y.double()).solution
    assert not result.converged or result.loss < 1.001 * (X.double() @ best - y).square().mean()


@pytest.mark.parametrize("method", [ts.LBFGS, ts.BFGS, ts.Newton, ts.LevenbergMarquardt])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_same_rows_in_a_new_order_settle_in_a_few_calls(method, dtype):
    X, head = torch.randn(500, 6, dtype=dtype), nn.Linear(6, 1, dtype=dtype)
    y = (X[:, :1] + torch.randn_like(X[:, :1]) > 0).to(dtype)
    optimizer, calls = method(head.parameters(), max_iter=20), []
    for _ in range(14):
        order = torch.randperm(500)
        optimizer.step(
            lambda order=order: F.binary_cross_entropy_with_logits(head(X[order]), y[order])
        )
        calls.append(optimizer.result.evaluations)
    assert sum(calls[4:]) <= 60 and optimizer.result.converged


def test_another_objective_with_the_same_loss_is_not_taken_for_the_last():
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimizer = ts.LBFGS([x])
    assert optimizer.minimize(lambda: (x[0] - 1 / 3).cosh() + x[0] / 7).converged
    assert optimizer.minimize(
        lambda: (x[0] - 1 / 3).cosh() + x[0] / 7 + (1e-30 * x[1] - 1) ** 2 - 1
    ).converged
    assert x[1].item() == pytest.approx(1e30)


def _returns_a_penalty_too(net, x, y):
    misfit = F.mse_loss(net(x), y)
    misfit.backward()
    return misfit + 0.002 * net[0].weight.square().sum()


def _detaches_a_part(net, x, y):
    return F.mse_loss(net(x), y) + 0.01 * net[2].weight.detach().square().sum()


def _draws_points_by_numpy(net, x, y):
    rows = np.random.choice(len(x), 30)
    return F.mse_loss(net(x[rows]), y[rows])


def _draws_noise_by_python(net, x, y):
    return F.mse_loss(net(x + random.gauss(0, 0.05)), y)


@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        (_returns_a_penalty_too, "another loss than it differentiates"),
        (_detaches_a_part, "another loss than it differentiates"),
        (_draws_points_by_numpy, "at the same point"),
        (_draws_noise_by_python, "at the same point"),
    ],
)
def test_hopeless_searches_are_bounded_and_their_cause_is_named_once(loss, cause):
    np.random.seed(0)
    random.seed(0)
    x, net = (
        torch.linspace(-1, 1, 100)[:, None],
        nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 1)),
    )
    optimizer, calls = ts.LBFGS(net.parameters()), []

    def train():
        for _ in range(8):
            optimizer.step(lambda: loss(net, x, (3 * x).sin()))
            calls.append(optimizer.result.evaluations)

    (message,) = warnings_of(train)
    assert cause in message and max(calls) <= 90


@pytest.mark.parametrize("method", [ts.LBFGS, ts.BFGS, ts.NonlinearCG, ts.GradientDescent])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_sound_closure_earns_no_warning(method, dtype):
    x = torch.linspace(-1, 1, 60, dtype=dtype)[:, None]
    net = nn.Sequential(nn.Linear(1, 5), nn.Tanh(), nn.Linear(5, 1)).to(dtype)
    optimizer = method(net.parameters(), max_iter=20)
    closure = closure_for(optimizer, lambda: F.mse_loss(net(x), (3 * x).sin()))
    assert not warnings_of(lambda: [optimizer.step(closure) for _ in range(30)])


@pytest.mark.parametrize(("times", "is_slow"), [(10, False), (40, True)])
def test_a_residual_at_every_time_of_a_long_sequence_is_named_once(times, is_slow):
    rnn, readout, waves = nn.RNN(1, 12), nn.Linear(12, 1), torch.randn(times + 1, 8, 1)
    params = [*rnn.parameters(), *readout.parameters()]
    messages = warnings_of(
        lambda: minimize(
            ts.LevenbergMarquardt,
            params,
            lambda: F.mse_loss(readout(rnn(waves[:-1])[0]), waves[1:]),
            2,
        )
    )
    assert len(messages) == is_slow
    assert all("mm`" in message and "LBFGS" in message for message in messages)
