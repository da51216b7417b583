"""Physics-informed nets with known solutions. Make them under a default dtype of float64."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn


class Pinn(NamedTuple):
    net: nn.Module
    loss: Callable[[], Tensor]
    probes: Tensor
    truth: Tensor

    @torch.no_grad()
    def error(self) -> float:
        """Relative, in the L2 norm."""
        return float(torch.dist(self.net(self.probes), self.truth) / self.truth.norm())


def _glorot_net(*widths: int) -> nn.Module:
    layers = [nn.Linear(*pair) for pair in pairwise(widths)]
    for layer in layers:
        nn.init.xavier_normal_(layer.weight)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(*(part for layer in layers for part in (nn.Tanh(), layer)))[1:]


def _derivatives(field: Tensor, points: Tensor) -> tuple[Tensor, ...]:
    return torch.autograd.grad(field, points, torch.ones_like(field), create_graph=True)[0].unbind(
        1
    )


def _divergence(parts: tuple[Tensor, ...], points: Tensor) -> Tensor:
    return sum(_derivatives(part, points)[axis] for axis, part in enumerate(parts))


def _perimeter(count: int, dimensions: int = 2) -> Tensor:
    """Random points on the unit cube's surface, with as many on each side."""
    points = torch.rand(count, dimensions)
    for side in range(2 * dimensions):
        points[side :: 2 * dimensions, side % dimensions] = side // dimensions
    return points


def _mean_squares(*residuals: Tensor) -> Tensor:
    return sum(residual.square().mean() for residual in residuals)


def poisson(width: int = 20, inside: int = 900, on_edge: int = 200) -> Pinn:
    """−Δu = 2π²·sin πx·sin πy on the unit square, with u = 0 on its edge."""
    net, points, edge, probes = (
        _glorot_net(2, width, width, width, 1),
        torch.rand(inside, 2),
        _perimeter(on_edge),
        torch.rand(5000, 2),
    )
    forcing = 2 * math.pi**2 * (math.pi * points).sin().prod(1)
    points.requires_grad_()

    def loss() -> Tensor:
        return _mean_squares(
            _divergence(_derivatives(net(points), points), points) + forcing, net(edge)
        )

    return Pinn(net, loss, probes, (math.pi * probes).sin().prod(1)[:, None])


def poisson_in_five_dimensions() -> Pinn:
    """−Δu = π²·Σ cos πxₖ on the unit cube, with u = Σ cos πxₖ on its surface."""
    net = _glorot_net(5, 64, 64, 48, 48, 1)
    points = torch.rand(3000, 5)
    surface = _perimeter(500, dimensions=5)
    probes = torch.rand(5000, 5)

    def solution(at: Tensor) -> Tensor:
        return torch.cos(math.pi * at).sum(1, keepdim=True)

    forcing = math.pi**2 * solution(points)[:, 0]
    on_surface = solution(surface)
    points.requires_grad_()

    def loss() -> Tensor:
        laplacian = _divergence(_derivatives(net(points), points), points)
        return _mean_squares(laplacian + forcing, net(surface) - on_surface)

    return Pinn(net, loss, probes, solution(probes))


def kovasznay() -> Pinn:
    """Kovasznay's steady flow behind a grid, at Reynolds number 40, on [−0.5, 1] × [−0.5, 1.5]."""
    reynolds, net = 40, _glorot_net(2, 20, 20, 20, 3)
    decay = reynolds / 2 - math.hypot(reynolds / 2, math.tau)
    unit = torch.rand(1000, 2), _perimeter(400), torch.rand(4000, 2)
    points, edge, probes = (part * torch.tensor([1.5, 2.0]) - 0.5 for part in unit)

    def solution(at: Tensor) -> Tensor:
        fade, phase = (decay * at[:, :1]).exp(), math.tau * at[:, 1:]
        return torch.cat(
            [1 - fade * phase.cos(), decay / math.tau * fade * phase.sin(), (1 - fade * fade) / 2],
            1,
        )

    def loss() -> Tensor:
        u, v, p = net(points.requires_grad_()).unbind(1)
        of_u, of_v, of_p = (_derivatives(field, points) for field in (u, v, p))
        balances = (
            u * of[0] + v * of[1] + push - _divergence(of, points) / reynolds
            for of, push in zip((of_u, of_v), of_p)
        )
        return _mean_squares(*balances, of_u[0] + of_v[1], net(edge) - solution(edge))

    return Pinn(net, loss, probes, solution(probes))


def burgers(width: int = 20) -> Pinn:
    """Burgers' equation uₜ + u·uₓ = ν·uₓₓ, with ν = 0.01/π and the initial values −sin πx.

    A quarter of the points are concentrated near the shock at x = 0.
    """
    viscosity, net = 0.01 / math.pi, _glorot_net(2, width, width, width, width, 1)
    x, t = (
        torch.quasirandom.SobolEngine(2, scramble=True, seed=0)
        .draw(4000, dtype=torch.float64)
        .to(net[0].weight)
        .T
    )
    points = torch.stack(
        [(2 * x - 1) * torch.where(torch.arange(4000) < 1000, 0.05, 1), t], 1
    ).requires_grad_()
    initial = torch.cartesian_prod(torch.linspace(-1, 1, 200), torch.zeros(1))
    sides = torch.cartesian_prod(torch.linspace(-1, 1, 2), torch.linspace(0, 1, 50))

    def loss() -> Tensor:
        u_x, u_t = _derivatives(u := net(points)[:, 0], points)
        balance = u_t + u * u_x - viscosity * _derivatives(u_x, points)[0]
        return _mean_squares(
            balance, net(initial)[:, 0] + (math.pi * initial[:, 0]).sin(), net(sides)
        )

    # Cole and Hopf's solution is a weighted mean of the initial values. It is evaluated by
    # Gauss-Hermite quadrature.
    probes = torch.cartesian_prod(torch.linspace(-1, 1, 256), torch.linspace(0.01, 1, 34))
    abscissae, weights = (torch.as_tensor(part) for part in np.polynomial.hermite.hermgauss(200))
    angles = math.pi * (probes[:, :1] - 2 * (viscosity * probes[:, 1:]).sqrt() * abscissae)
    shares = torch.softmax(weights.log() - angles.cos() / (math.tau * viscosity), 1)
    return Pinn(net, loss, probes, -(shares * angles.sin()).sum(1, keepdim=True))
