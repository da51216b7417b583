"""The matrix read from a loss's graph, against autograd's own Hessians and Jacobians."""

from itertools import pairwise

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchsecond as ts
from tests.problems import flat, minimize

pytestmark = pytest.mark.usefixtures("float64")

# Each loss is a function of a 30 × 3 output z, real targets y and labels c. Its Hessian equals its
# Gauss-Newton matrix.
LOSSES = {
    "mse": lambda z, y, c: F.mse_loss(z, y),
    "mse reversed": lambda z, y, c: F.mse_loss(y, z, reduction="sum"),
    "mse weighted": lambda z, y, c: (F.mse_loss(z, y, reduction="none") * y.abs()).mean(),
    "power": lambda z, y, c: 0.5 * ((y - z) ** 2).sum(1).mean() + 3,
    "square": lambda z, y, c: ((z - y).square() / (1 + y**2)).sum() / 7,
    "times a number": lambda z, y, c: torch.ops.aten.mul.Scalar((z - y).square().sum(), 3),
    "product": lambda z, y, c: ((r := z - y) * r).sum(),
    "product of twins": lambda z, y, c: ((z - y) * (z - y)).mean(),
    "weighted product": lambda z, y, c: (y.abs() * (r := z - y) * r).sum(),
    "dot": lambda z, y, c: (r := (z - y).flatten()) @ r,
    "weighted dot": lambda z, y, c: (r := (z - y).flatten()) @ (y.abs().flatten() * r),
    "row times column": lambda z, y, c: (r := (z - y).view(-1, 1)).T @ r,
    "einsum": lambda z, y, c: torch.einsum("ij,ij->", r := z - y, r),
    "batched dot": lambda z, y, c: torch.einsum("ij,ij->i", r := z - y, r).mean(),
    "trace": lambda z, y, c: ((r := z - y).T @ r).trace(),
    "norm": lambda z, y, c: (z - y).norm() ** 2,
    "norm by rows": lambda z, y, c: torch.linalg.norm(z - y, dim=-1).pow(2).mean(),
    "norm times norm": lambda z, y, c: (n := torch.linalg.matrix_norm(z - y)) * n,
    "root squared": lambda z, y, c: (z - y).square().sum(1).sqrt().square().mean(),
    "half power squared": lambda z, y, c: ((((z - y) ** 2).sum(1) ** 0.5) ** 2).mean(),
    "root times root": lambda z, y, c: ((d := (z - y).square().sum(1).sqrt()) * d).mean(),
    "dot of roots": lambda z, y, c: (d := (z - y).square().sum(1).sqrt()) @ d,
    "column of roots": lambda z, y, c: (z - y).square().sum(1).sqrt()[:, None].square().mean(),
    "rmse squared": lambda z, y, c: (F.mse_loss(z, y) ** 0.5) ** 2,
    "dist": lambda z, y, c: torch.dist(z, y) ** 2,
    "abs": lambda z, y, c: (z - y).abs().pow(2.0).mean(),
    "complex abs": lambda z, y, c: (((1 + 2j) * z - y).abs() ** 2).sum(),
    "complex conj": lambda z, y, c: ((r := (1 + 2j) * z - y) * r.conj()).real.sum(),
    "complex parts": lambda z, y, c: ((r := (1 + 2j) * z - y).real ** 2 + r.imag**2).sum(),
    "stacked": lambda z, y, c: torch.stack(
        [F.mse_loss(z[:9], y[:9]), 3 * (z - y)[9:].square().mean()]
    ).sum(),
    "joined": lambda z, y, c: torch.cat([(z - y)[:, 0], 2 * z[:, 1]]).square().mean(),
    "masked": lambda z, y, c: (z - y).square()[y > 0].sum() + torch.where(y < 0, z**2, 0).sum(),
    "python sum": lambda z, y, c: sum(r**2 for r in (z - y)[:5].flatten()),
    "cross entropy": lambda z, y, c: F.cross_entropy(z, c),
    "cross entropy options": lambda z, y, c: F.cross_entropy(
        z, c, y[0].abs(), ignore_index=1, label_smoothing=0.1
    ),
    "soft labels": lambda z, y, c: F.cross_entropy(z, y.softmax(1), reduction="sum"),
    "nll": lambda z, y, c: F.nll_loss(z.log_softmax(-1), c),
    "logsumexp": lambda z, y, c: (z.logsumexp(1) - z[torch.arange(30), c]).mean(),
    "logits": lambda z, y, c: F.binary_cross_entropy_with_logits(
        z, (y > 0).double(), y.abs(), pos_weight=y[0].abs()
    ),
    "probabilities": lambda z, y, c: F.binary_cross_entropy(z.sigmoid(), (y > 0).double(), y.abs()),
    "log of softmax": lambda z, y, c: F.nll_loss(z.softmax(1).log(), c),
    "log of chosen softmax": lambda z, y, c: (
        -(z.softmax(-1)[torch.arange(30), c] + 1e-15).log().mean()
    ),
    "log of sigmoid": lambda z, y, c: -(y.sign() * z).sigmoid().log().sum(),
    "written out": lambda z, y, c: (
        -((y > 0) * (p := z.sigmoid()).log() + (y <= 0) * (1 - p).log()).mean()
    ),
    "written out, guarded": lambda z, y, c: (
        -(
            (t := y.sigmoid()) * (p := z.sigmoid().clamp(1e-7, 1 - 1e-7)).log()
            + (1 - t) * (-p).log1p()
        ).sum()
    ),
    "softplus": lambda z, y, c: F.softplus(-y.sign() * z).sum(),
    "softplus less linear": lambda z, y, c: (F.softplus(z) - (y > 0) * z).sum(),
    "logsigmoid": lambda z, y, c: -F.logsigmoid(y.sign() * z).mean(),
    "log1p": lambda z, y, c: torch.log(1 + torch.exp(-y.sign() * z)).sum(),
    "soft margin": lambda z, y, c: F.soft_margin_loss(z, y.sign()),
    "poisson": lambda z, y, c: F.poisson_nll_loss(z, y.abs().round(), full=True),
    "poisson module": lambda z, y, c: nn.PoissonNLLLoss(reduction="sum")(z, y.abs()),
    "huber inside": lambda z, y, c: F.huber_loss(z, y, delta=9) + F.smooth_l1_loss(z, -y, beta=9),
    "ts logistic": lambda z, y, c: ts.losses.logistic(z, y > 0, y.abs()),
    "ts probit": lambda z, y, c: ts.losses.probit(z, y > 0),
    "ts cloglog": lambda z, y, c: ts.losses.cloglog(z, y > 0),
    "ts gaussian": lambda z, y, c: ts.losses.gaussian(z, y, y.abs()),
    "ts poisson": lambda z, y, c: ts.losses.poisson(z, y.abs(), y.abs()),
    "ts gamma": lambda z, y, c: ts.losses.gamma(z, y.abs()),
    "ts inverse gaussian": lambda z, y, c: ts.losses.inverse_gaussian(z, y.abs() + 2),
    "ts squared hinge": lambda z, y, c: ts.losses.squared_hinge(z, y > 0),
    "ts huber hinge": lambda z, y, c: ts.losses.huber_hinge(z, y > 0, delta=9),
}


@pytest.mark.parametrize("name", LOSSES)
def test_on_a_linear_model_the_step_is_newtons(name):
    X, y, c, first = (
        torch.randn(30, 4),
        torch.randn(30, 3),
        torch.randint(3, (30,)),
        torch.randn(4, 3) / 10,
    )

    def loss(w):
        return LOSSES[name](X @ w, y, c) + 0.01 * w[1:].square().sum() + 0.02 * w.norm() ** 2

    hessian = torch.autograd.functional.hessian(lambda w: loss(w).sum(), first).view(12, 12)
    gradient = torch.autograd.functional.jacobian(loss, first).flatten()
    expected = first - torch.linalg.solve(hessian, gradient).view(4, 3)
    for dtype, tolerance in (
        (torch.float64, 1e-7),
        (torch.float32, 1e-3),
    ):  # The data stay float64.
        w = first.to(dtype, copy=True).requires_grad_()
        minimize(ts.GaussNewton, [w], lambda w=w: loss(w.double()), max_iter=1, line_search_fn=None)
        torch.testing.assert_close(w.detach().double(), expected, atol=tolerance, rtol=tolerance)


def mlp(*widths):
    layers = [layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), nn.Tanh())]
    return nn.Sequential(*layers[:-1])


def plain(model, *shape):
    x = torch.randn(shape)
    return list(model.parameters()), lambda: [model(x) - 1]


def reused():
    layer, x = nn.Linear(4, 4), torch.randn(40, 4)
    return list(layer.parameters()), lambda: [layer(layer(x).tanh()) - 1, layer(x[:9] + 1)]


def two_batches():
    model, x = mlp(20, 9, 1), torch.randn(520, 20)
    return list(model.parameters()), lambda: [model(x[:260]) - 1, 2 * model(x[260:])]


def pinn(width=5, unknown=False):
    model, inside, edge = (
        mlp(2, width, width, 1),
        torch.randn(40, 2, requires_grad=True),
        torch.randn(17, 2),
    )
    factor = torch.tensor(0.7, requires_grad=unknown)

    def residuals():
        (slope,) = torch.autograd.grad(model(inside).sum(), inside, create_graph=True)
        bends = [
            torch.autograd.grad(slope[:, k].sum(), inside, create_graph=True)[0][:, k]
            for k in range(2)
        ]
        return [factor * sum(bends) - 1, model(edge)]

    return [*model.parameters(), *[factor] * unknown], residuals


def matrix_vector():
    X, w, b = (
        torch.randn(30, 4),
        torch.randn(4, requires_grad=True),
        torch.zeros((), requires_grad=True),
    )
    return [w, b], lambda: [(X @ w + b).tanh() - 1]


def curve():
    t, b = torch.rand(100), torch.ones(3, requires_grad=True)
    return [b], lambda: [b[0] * (b[1] * t).exp() + b[2] - t]


def convolutional():
    first, second = nn.Conv2d(2, 3, 3, stride=2, padding=1), nn.Conv2d(3, 2, 2, dilation=2)
    return plain(
        nn.Sequential(first, nn.Tanh(), second, nn.Flatten(), nn.Linear(8, 2)), 12, 2, 8, 8
    )


MODELS = {
    "one output": (lambda: plain(mlp(2, 5, 1), 50, 2), "layers"),
    "several outputs": (lambda: plain(mlp(2, 5, 3), 50, 2), "layers"),
    "more parameters than rows": (lambda: plain(mlp(2, 80, 80, 2), 9, 2), "layers"),
    "wide layers": (lambda: plain(mlp(2, 12, 12, 1), 260, 2), "layers"),
    "wide layers and outputs": (lambda: plain(mlp(8, 8, 2), 256, 8), "layers"),
    "a wide layer without bias": (
        lambda: plain(nn.Sequential(nn.Linear(12, 11, False), mlp(11, 1)), 256, 12),
        "layers",
    ),
    "a wide layer on two batches": (two_batches, "layers"),
    "many rows, more parameters": (lambda: plain(mlp(2, 20, 20, 1), 197, 2), "layers"),
    "several panels": (lambda: plain(mlp(2, 30, 30, 2), 350, 2), "layers"),
    "sequences": (lambda: plain(mlp(2, 5, 2), 10, 4, 2), "layers"),
    "reused": (reused, "layers"),
    "pinn": (pinn, "layers"),
    "wide pinn": (lambda: pinn(12), "layers"),
    "inverse pinn": (lambda: pinn(unknown=True), "layers"),
    "matrix times vector": (matrix_vector, "layers"),
    "convolutions": (convolutional, "layers"),
    "curve": (curve, "columns"),
    "layer norm": (
        lambda: plain(nn.Sequential(nn.Linear(2, 4), nn.LayerNorm(4), nn.Linear(4, 1)), 30, 2),
        "layers",
    ),
    "batch norm": (
        lambda: plain(nn.Sequential(mlp(14, 2), nn.BatchNorm1d(2), mlp(2, 3, 1)), 50, 14),
        "layers+columns",
    ),
    "few rows": (lambda: plain(nn.GroupNorm(1, 6), 1, 6), "rows"),
}


@pytest.mark.parametrize("level", [0, 1000])
def test_samples_that_mix_are_noticed_whatever_the_residuals(level):
    layer, x = nn.Linear(2, 1), torch.randn(30, 2)
    result = minimize(
        ts.GaussNewton,
        layer.parameters(),
        lambda: (layer(x) + layer(x).mean() - level).square().sum(),
        1,
    )
    assert result.loss < 1e-15


@pytest.fixture
def fresh_memory_holds_nan():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.usefixtures("fresh_memory_holds_nan")
@pytest.mark.parametrize("memory_limit", [2**30, 0])
@pytest.mark.parametrize("name", MODELS)
def test_any_model_gives_the_exact_damped_step(name, memory_limit):
    params, residuals = MODELS[name][0]()
    first, r = flat(params), torch.cat([part.flatten() for part in residuals()])
    rows = (
        torch.autograd.grad(entry, params, retain_graph=True, materialize_grads=True) for entry in r
    )
    J = torch.stack([flat(row) for row in rows])
    ridge, r = 0.5, r.detach()
    pull = J.T @ r + ridge * first
    expected = (
        J.T @ torch.linalg.solve(J @ J.T + ridge * torch.eye(len(J)), J @ pull) - pull
    ) / ridge
    options = {"line_search_fn": None, "weight_decay": ridge, "memory_limit": memory_limit}
    result = minimize(
        ts.GaussNewton,
        params,
        lambda: sum(part.square().sum() for part in residuals()) / 2,
        1,
        **options,
    )
    move = flat(params) - first
    if memory_limit:
        assert result.curvature == MODELS[name][1]
        torch.testing.assert_close(move, expected)
    else:
        assert result.curvature == "matrix-free"
        assert (J.T @ (J @ move) + ridge * move + pull).norm() <= 0.011 * pull.norm()
