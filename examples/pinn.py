"""A physics-informed net for u″ + k²u = 0, which also finds k from a few measurements of u."""

from pathlib import Path

import torch
from matplotlib import pyplot
from torch import nn

import torchsecond as ts

torch.set_default_dtype(torch.float64)
t, measured = (
    torch.linspace(-1, 1, 100)[:, None].requires_grad_(),
    torch.linspace(-1, 1, 7)[:, None],
)


def exact(t):
    return torch.sin(3 * t + 0.5)


def solve(make_optimizer):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 12), nn.Tanh(), nn.Linear(12, 1))
    k = torch.tensor(2.0, requires_grad=True)
    optimizer = make_optimizer([*net.parameters(), k])

    def closure():
        optimizer.zero_grad()
        u = net(t)
        (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), t, create_graph=True)
        loss = (bend + k**2 * u).square().mean() + 100 * (
            net(measured) - exact(measured)
        ).square().mean()
        loss.backward()
        return loss

    optimizer.step(closure)
    return k.item(), (net(t) - exact(t)).detach().abs()


figure, axes = pyplot.subplots(layout="constrained")
for name, make_optimizer in {
    "torch.optim.LBFGS": lambda params: torch.optim.LBFGS(
        params, 1, 300, 3000, 0, 0, line_search_fn="strong_wolfe"
    ),
    "ts.LevenbergMarquardt": lambda params: ts.LevenbergMarquardt(params, max_iter=80),
}.items():
    k, errors = solve(make_optimizer)
    print(f"{name}: k = {k:.9f} (truly 3), largest error in u {errors.max():.1e}")
    axes.semilogy(t.detach(), errors, label=name)
axes.set(xlabel="t", ylabel="error in u")
axes.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/pinn.png")
