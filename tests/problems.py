"""Small problems with known answers, shared by the tests."""

from types import SimpleNamespace

import torch
from torch import nn

import torchsecond as ts
from torchsecond.core import checkpoint
from torchsecond.curvature.gauss_newton import GaussNewtonMatrix
from torchsecond.search.levenberg import overshoot


def closure_for(optimizer, loss):
    """The closure that users write for torch.optim.LBFGS. It counts its calls."""

    def closure():
        closure.calls += 1
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    closure.calls = 0
    return closure


def minimize(method, params, loss, max_iter=None, **options):
    optimizer = method(params, **options)
    return optimizer.minimize(closure_for(optimizer, loss), max_iter=max_iter)


def flat(params):
    return torch.cat([tensor.detach().flatten() for tensor in params])


def rosenbrock(x, steepness=100):
    return steepness * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


class LeastSquares:
    """mean((Aw − b)²) in four unknowns, with a residual at its minimum."""

    def __init__(self, dtype=torch.float64, device="cpu", rows=24):
        generator = torch.Generator().manual_seed(1)
        table = torch.randn(rows, 5, generator=generator, dtype=torch.float64, device="cpu").to(
            dtype
        )
        table[:, -1] += table[:, :-1].sum(1)
        exact = table.double()
        self.solution = torch.linalg.lstsq(exact[:, :-1], exact[:, -1]).solution.to(device, dtype)
        self.A, self.b = table[:, :-1].to(device), table[:, -1].to(device)
        self.w = torch.zeros(4, dtype=dtype, device=device, requires_grad=True)

    def __call__(self, w=None, rows=slice(None)):
        return (self.A[rows] @ (self.w if w is None else w) - self.b[rows]).square().mean()

    def assert_solved(self, w=None, expected=None):
        w = self.w if w is None else w
        tolerance = 2e-5 if self.A.dtype == torch.float32 else 1e-8
        torch.testing.assert_close(
            w.detach(), self.solution if expected is None else expected, rtol=0, atol=tolerance
        )


class SmallNet:
    """A 2-3-1 tanh net on 20 points: not convex, and far from converged after a few iterations."""

    def __init__(self, dtype=torch.float64, device="cpu"):
        torch.manual_seed(2)
        self.model = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1)).to(device, dtype)
        self.x = torch.randn(20, 2).to(device, dtype)
        self.y = (2 * self.x[:, :1]).sin() * self.x[:, 1:]
        self.params = list(self.model.parameters())

    def __call__(self):
        return nn.functional.mse_loss(self.model(self.x), self.y)


class WideNet(SmallNet):
    """Two tanh layers fitted to smooth functions of two inputs, so J has a low numerical rank."""

    def __init__(self, width, rows, outputs=1, dtype=torch.float64, device="cpu"):
        torch.manual_seed(3)
        layers = (
            nn.Linear(2, width),
            nn.Tanh(),
            nn.Linear(width, width),
            nn.Tanh(),
            nn.Linear(width, outputs),
        )
        self.model = nn.Sequential(*layers).to(device, dtype)
        self.x = (2 * torch.rand(rows, 2) - 1).to(device, dtype)
        self.y = (self.x[:, :1] * torch.arange(2, 2 + outputs, device=device)).sin() * self.x[
            :, 1:
        ].cos()
        self.params = list(self.model.parameters())


def gauss_newton_matrix(params, loss, expected=False):
    """The matrix that the Gauss-Newton methods would use at the parameters' present values."""
    with ts.GaussNewton(params)._running(loss, None) as loop:
        return GaussNewtonMatrix(loop.objective, loop.objective.start(), 2**30, expected)


def overshoot_damping(optimizer):
    """The floor that `overshoot.py` now puts under λ at a momentum of 0.9. Most nets have none."""
    state = SimpleNamespace(**optimizer.state_dict()["state"][checkpoint.KEY]["curvature"])
    return overshoot.least_damping(state, share=0.25, momentum=0.9)


def low_rank_searches(optimizer):
    """How often the optimizer has looked for a low-rank basis."""
    return optimizer.state_dict()["state"][checkpoint.KEY]["curvature"]["row_searches"]


def assert_near_solution(problem, w=None):
    """As near as torch's default tolerances allow."""
    torch.testing.assert_close(
        (problem.w if w is None else w).detach(), problem.solution, rtol=0, atol=1e-3
    )
