"""Nets of about 1,200 parameters with about 1,000 residuals, written as their users write them.

Each builder takes a width and a number of rows. It returns a module, and a function that computes
the module's residuals.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils import parametrizations, parametrize
from torch.utils.checkpoint import checkpoint

Problem = tuple[nn.Module, Callable[[], Tensor]]


class Custom(nn.Module):
    """A module whose forward pass is `function(module, input)`. Tensor parts become parameters."""

    def __init__(self, function: Callable[..., Tensor], **parts: nn.Module | Tensor) -> None:
        super().__init__()
        self.function = function
        for name, part in parts.items():
            setattr(self, name, nn.Parameter(part) if isinstance(part, Tensor) else part)

    def forward(self, x: Tensor) -> Tensor:
        return self.function(self, x)


def stack(
    width: int, between=lambda width: nn.Tanh(), layer=nn.Linear, inputs: int = 2, outputs: int = 1
) -> nn.Module:
    return nn.Sequential(
        layer(inputs, width),
        between(width),
        layer(width, width),
        between(width),
        layer(width, outputs),
    )


def fitted(
    model: nn.Module, *shape: int, arrange: Callable[[Tensor], Tensor] = lambda r: r
) -> Problem:
    x = 2 * torch.rand(shape) - 1
    with torch.no_grad():
        y = torch.randn_like(model(x))
    return model, lambda: arrange(model(x) - y)


def _between(make: Callable[[int], nn.Module]) -> Callable[[int, int], Problem]:
    return lambda width, rows: fitted(
        stack(width, lambda size: nn.Sequential(make(size), nn.Tanh())), rows, 2
    )


def _layers(make: Callable[[int, int], nn.Module]) -> Callable[[int, int], Problem]:
    return lambda width, rows: fitted(stack(width, layer=make), rows, 2)


def _arranged(
    make: Callable[[int], Callable[[Tensor], Tensor]], outputs: int = 1
) -> Callable[[int, int], Problem]:
    return lambda width, rows: fitted(
        stack(width, outputs=outputs), rows // outputs, 2, arrange=make(rows // outputs)
    )


def _picking(index: Tensor) -> Callable[[Tensor], Tensor]:
    return lambda r: r[index]


def _positive(inputs: int, outputs: int) -> nn.Module:
    return parametrize.register_parametrization(
        nn.Linear(inputs, outputs), "weight", nn.Softplus(beta=20)
    )


def _contraction(function: Callable[[Tensor, Tensor], Tensor]) -> Callable[[int, int], nn.Module]:
    return lambda inputs, outputs: Custom(
        lambda m, x: function(x, m.w), w=torch.randn(inputs, outputs) / inputs**0.5
    )


def _splines(width: int, rows: int) -> Problem:
    def layer(inputs: int, outputs: int) -> nn.Module:
        def forward(m: nn.Module, x: Tensor) -> Tensor:
            return torch.einsum(
                "nik,iok->no", (-((x[..., None] - torch.linspace(-1, 1, 6)) ** 2)).exp(), m.knots
            )

        return Custom(forward, knots=torch.randn(inputs, outputs, 6) / inputs)

    return fitted(stack(2 * width // 5, lambda _: nn.Identity(), layer), rows, 2)


def _ensemble(width: int, rows: int) -> Problem:
    def forward(m: nn.Module, x: Tensor) -> Tensor:
        return torch.bmm(torch.bmm(m.first(x).tanh().expand(4, -1, -1), m.w).tanh(), m.v).mean(0)

    half = width // 2
    parts = {
        "first": nn.Linear(2, half),
        "w": torch.randn(4, half, half) / 4,
        "v": torch.randn(4, half, 1),
    }
    return fitted(Custom(forward, **parts), rows, 2)


def _tied(width: int, rows: int) -> Problem:
    def forward(m: nn.Module, x: Tensor) -> Tensor:
        return m.last(F.linear(m.middle(m.first(x).tanh()).tanh(), m.middle.weight.T).tanh())

    parts = {
        "first": nn.Linear(2, width),
        "middle": nn.Linear(width, width),
        "last": nn.Linear(width, 1),
    }
    return fitted(Custom(forward, **parts), rows, 2)


def _embedding(width: int, rows: int) -> Problem:
    model = nn.Sequential(nn.Embedding(3 * width, 8), nn.Flatten(), stack(width // 2, inputs=16))
    ids, y = torch.randint(3 * width, (rows, 2)), torch.randn(rows, 1)
    return model, lambda: model(ids) - y


def _recurrent(kind: type, share: float, every_step: bool, width: int, rows: int) -> Problem:
    size, steps = max(round(share * width), 2), slice(None) if every_step else -1
    parts = {"cell": kind(2, size, batch_first=True), "head": nn.Linear(size, 1)}
    return fitted(
        Custom(lambda m, x: m.head(m.cell(x)[0][:, steps]), **parts),
        rows // (5 if every_step else 1),
        5,
        2,
    )


def _attention(width: int, rows: int) -> Problem:
    size = 2 * max(3 * width // 16, 2)
    block = nn.TransformerEncoderLayer(size, 2, 2 * size, 0.0, "gelu", batch_first=True)
    pooled = Custom(lambda _, x: x.mean(1))
    return fitted(nn.Sequential(nn.Linear(2, size), block, pooled, nn.Linear(size, 1)), rows, 4, 2)


def _convolutions(width: int, rows: int) -> Problem:
    size = 2 * max(width // 4, 2)
    layers = (
        nn.Conv1d(2, size, 3),
        nn.GroupNorm(2, size),
        nn.Tanh(),
        nn.Conv1d(size, size, 3, groups=2),
        nn.Tanh(),
    )
    return fitted(
        nn.Sequential(
            *layers, nn.ConvTranspose1d(size, size, 2), nn.Flatten(), nn.Linear(3 * size, 1)
        ),
        rows,
        2,
        6,
    )


def _checkpointed(width: int, rows: int) -> Problem:
    body = stack(width, lambda size: nn.Sequential(nn.LayerNorm(size), nn.Tanh()))
    return fitted(
        Custom(lambda m, x: checkpoint(m.body, x, use_reentrant=False), body=body), rows, 2
    )


def _laplacian_by_autograd(model: nn.Module, x: Tensor) -> tuple[Tensor, Tensor]:
    u = model(x := x.clone().requires_grad_())[:, 0]
    (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
    return u, sum(
        torch.autograd.grad(slope[:, k].sum(), x, create_graph=True)[0][:, k] for k in range(2)
    )


def _laplacian_by_func(model: nn.Module, x: Tensor) -> tuple[Tensor, Tensor]:
    return model(x)[:, 0], torch.vmap(torch.func.hessian(lambda point: model(point)[0]))(
        x
    ).diagonal(0, 1, 2).sum(1)


def _pde(laplacian: Callable[..., tuple[Tensor, Tensor]], width: int, rows: int) -> Problem:
    """One batch, sliced into a boundary and an interior, with an unknown coefficient."""
    model, x, edge = (
        Custom(None, net=stack(width), k=torch.tensor(0.7)),
        torch.rand(rows, 2),
        rows // 5,
    )

    def residuals() -> Tensor:
        u, bend = laplacian(model.net, x)
        return torch.cat([u[:edge], (model.k * bend + (math.pi * x).sin().prod(1))[edge:]])

    return model, residuals


ARCHITECTURES: dict[str, Callable[[int, int], Problem]] = {
    "plain": _arranged(lambda rows: lambda r: r),
    "sliced": _arranged(lambda rows: lambda r: r[3:]),
    "masked": _arranged(lambda rows: _picking(torch.rand(rows) < 0.9)),
    "shuffled": _arranged(lambda rows: _picking(torch.randperm(rows))),
    "three outputs, masked": _arranged(lambda rows: _picking(torch.rand(rows, 3) < 0.9), 3),
    "two outputs, transposed": _arranged(lambda rows: lambda r: r.T.flatten(), 2),
    "periodic pairs": _arranged(lambda rows: lambda r: torch.cat([r[20:], r[:10] - r[10:20]])),
    "differences": _arranged(lambda rows: lambda r: r.diff(dim=0)),
    "a grid of inputs": lambda width, rows: fitted(stack(width), 2, 5, rows // 10, 2),
    "layer norm": _between(nn.LayerNorm),
    "group norm": _between(partial(nn.GroupNorm, 2)),
    "RMS norm": _between(nn.RMSNorm),
    "PReLU": _between(nn.PReLU),
    "one learned slope": _between(
        lambda size: Custom(lambda m, x: m.a.exp() * x, a=torch.zeros(()))
    ),
    "a slope per neuron": _between(
        lambda size: Custom(lambda m, x: x / m.a, a=1 + torch.rand(size))
    ),
    "weight_norm": _layers(lambda *sizes: parametrizations.weight_norm(nn.Linear(*sizes))),
    "parametrize": _layers(_positive),
    "einsum": _layers(_contraction(partial(torch.einsum, "ni,io->no"))),
    "weights on the left": _layers(_contraction(lambda x, w: (w.T @ x.T).T)),
    "splines by einsum": _splines,
    "an ensemble by bmm": _ensemble,
    "tied weights": _tied,
    "embedding": _embedding,
    "RNN": partial(_recurrent, nn.RNN, 1, False),
    "GRU, every step": partial(_recurrent, nn.GRU, 0.55, True),
    "LSTM": partial(_recurrent, nn.LSTM, 0.5, False),
    "attention": _attention,
    "convolutions": _convolutions,
    "checkpointed": _checkpointed,
    "PDE by autograd.grad": partial(_pde, _laplacian_by_autograd),
    "PDE by torch.func": partial(_pde, _laplacian_by_func),
}


def pose_graph(poses: int) -> Problem:
    """Poses in the plane, each measured from the one before.

    A sixth as many loop closures each measure a pose from the one nine steps earlier.
    """

    def relative(one: Tensor, other: Tensor) -> Tensor:
        (east, north, turn), heading = (other - one).unbind(1), one[:, 2]
        ahead, aside = (
            east * heading.cos() + north * heading.sin(),
            north * heading.cos() - east * heading.sin(),
        )
        return torch.stack([ahead, aside, turn], 1)

    headings, loops = torch.randn(poses).cumsum(0) / 5, torch.randint(poses - 9, (poses // 6,))
    truth = torch.stack([headings.cos().cumsum(0), headings.sin().cumsum(0), headings], 1)
    first, second = (
        torch.cat([torch.arange(poses - 1), loops]),
        torch.cat([torch.arange(1, poses), loops + 9]),
    )
    seen = relative(truth[first], truth[second]) + torch.randn(len(first), 3) / 100
    model = Custom(None, poses=truth + torch.randn(poses, 3) / 10)
    return model, lambda: relative(model.poses[first], model.poses[second]) - seen


def bundle(points: int, cameras: int = 6) -> Problem:
    """Each point is seen by three cameras, whose rotations are made before they are indexed."""
    model = Custom(
        None,
        turns=torch.randn(cameras, 3) / 10,
        shifts=torch.randn(cameras, 3),
        points=torch.randn(points, 3),
    )
    point, camera = torch.arange(points).repeat(3), torch.randint(cameras, (3 * points,))
    seen = torch.randn(3 * points, 2) / 10

    def residuals() -> Tensor:
        rotations = torch.linalg.matrix_exp(
            torch.linalg.cross(model.turns[:, None], torch.eye(3)[None])
        )
        local = (rotations[camera] @ model.points[point, :, None])[..., 0] + model.shifts[camera]
        return local[:, :2] / (local[:, 2:] + 10) - seen

    return model, residuals
