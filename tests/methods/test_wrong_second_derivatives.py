"""Closures whose second derivatives autograd gets wrong."""

from contextlib import nullcontext
from functools import partial

import pytest
import torch

import torchsecond as ts
from tests.problems import flat, minimize

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("error::UserWarning:torchsecond"),
]


def _edits_data(w, loss):
    loss.backward()
    w.grad.data.add_(w.data, alpha=20)


def _writes_first(w, loss):
    w.grad = 20 * w.detach()
    loss.backward()


def _hooks(w, loss):
    if not w._backward_hooks:
        w.register_hook(lambda gradient: gradient + 20 * w.detach())
    loss.backward()


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("edit", [_edits_data, _writes_first, _hooks])
def test_a_changed_gradient_is_noticed(edit, start):
    X, y = torch.randn(30, 3), torch.randn(30)
    for method, steps in (
        (partial(ts.Newton, line_search_fn=None), 1),
        (ts.LevenbergMarquardt, None),
    ):
        w = torch.full((3,), start, requires_grad=True)

        def closure(w=w):
            edit(w, loss := (X @ w - y).square().sum() / 2)
            return loss + 10 * w.detach().square().sum()

        with pytest.warns(UserWarning, match=r"\.grad|gradients") as caught:
            method([w]).minimize(closure, max_iter=steps)
        assert len(caught) == 1
        torch.testing.assert_close(
            w.detach(), torch.linalg.solve(X.T @ X + 20 * torch.eye(3), X.T @ y)
        )


@pytest.mark.parametrize("kind", ["weight_norm", "cdist", "power of zero"])
def test_a_newton_step_is_right_where_torchs_double_backward_is_not(kind):
    X, w = (
        torch.rand(20, 3) * (torch.arange(20) > 0)[:, None],
        (1 + torch.rand(2, 3)).requires_grad_(),
    )
    theirs, plain = {
        "weight_norm": (
            lambda w: X @ torch._weight_norm(w[:1], w[1:, :1], 0).T,
            lambda w: X @ w[:1].T * w[1, 0] / w[0].norm(),
        ),
        "cdist": (lambda w: torch.cdist(X, w), lambda w: (X[:, None] - w).square().sum(2).sqrt()),
        "power of zero": (lambda w: (X * w[0]) ** w[1], lambda w: (X[1:] * w[0]) ** w[1]),
    }[kind]
    first = w.detach().clone()
    hessian = torch.func.hessian(lambda w: plain(w).square().sum())(first)
    gradient = torch.func.grad(lambda w: plain(w).square().sum())(first)
    expected = torch.linalg.solve(hessian.view(6, 6) + 500 * torch.eye(6), -gradient.flatten())
    # A release of torch may have mended the operation, as 2.14 did cdist.
    try:
        by_torch = torch.autograd.functional.hessian(lambda w: theirs(w).square().sum(), first)
        is_mended = torch.allclose(by_torch, hessian)
    except RuntimeError:
        is_mended = False
    with nullcontext() if is_mended else pytest.warns(UserWarning, match="finite differences"):
        minimize(
            ts.Newton, [w], lambda: theirs(w).square().sum(), 1, line_search_fn=None, damping=500.0
        )
    torch.testing.assert_close(flat([w - first]), expected, rtol=1e-5, atol=1e-8)
