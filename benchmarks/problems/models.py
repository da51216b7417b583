"""Seeded nets and data sets, in float64."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn


def tanh_net(*widths: int, device: str = "cpu", seed: int = 0) -> nn.Sequential:
    torch.manual_seed(seed)
    layers = [layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), nn.Tanh())]
    return nn.Sequential(*layers[:-1]).to(device, torch.float64)


def closure_of(optimizer: Any, loss: Callable[[], Tensor]) -> Callable[[], Tensor]:
    """The closure that torch.optim.LBFGS needs, which every entrant that can take it gets."""

    def closure(backward: bool = True) -> Tensor:  # torchzero passes the flag.
        value = loss()
        if backward:
            optimizer.zero_grad()
            value.backward()
        return value

    return closure


def torch_lbfgs(params: Any, max_iter: int, history_size: int = 100) -> torch.optim.LBFGS:
    """At its best: strong Wolfe, no tolerances, and a budget that never starves the search."""
    return torch.optim.LBFGS(params, 1, max_iter, 25 * max_iter, 0, 0, history_size, "strong_wolfe")


class Surface:
    """A 2-w-w-1 tanh net fitted to sin 3x · cos 2y."""

    def __init__(self, width: int, rows: int, device: str) -> None:
        self.model = tanh_net(2, width, width, 1, device=device)
        self.params = list(self.model.parameters())
        self.x = (2 * torch.rand(rows, 2, dtype=torch.float64) - 1).to(device)
        self.y = (3 * self.x[:, :1]).sin() * (2 * self.x[:, 1:]).cos()

    def __call__(self) -> Tensor:
        return nn.functional.mse_loss(self.model(self.x), self.y)

    def at(self, *weights: Tensor) -> Tensor:
        """The same loss, as a function of the weights."""
        linear = nn.functional.linear
        hidden = linear(linear(self.x, *weights[:2]).tanh(), *weights[2:4]).tanh()
        return nn.functional.mse_loss(linear(hidden, *weights[4:]), self.y)


def flattened(
    loss: Callable[..., Tensor], params: list[Tensor]
) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """The loss as a function of one flat vector, and that vector's starting value.

    pytorch-minimize needs this form, because its optimizer class fails on this version of torch.
    """
    sizes = [param.numel() for param in params]
    start = nn.utils.parameters_to_vector(params).detach()
    return lambda x: loss(
        *(piece.view_as(param) for piece, param in zip(x.split(sizes), params))
    ), start


def correlated_logistic(rows: int, columns: int) -> tuple[Tensor, Tensor]:
    """Features correlated as 0.99^|i − j|, and labels of ±1 drawn from a logistic model."""
    torch.manual_seed(0)
    index = torch.arange(columns, dtype=torch.float64)
    X = (
        torch.randn(rows, columns, dtype=torch.float64)
        @ torch.linalg.cholesky(0.99 ** (index - index[:, None]).abs()).T
    )
    return X, 2 * torch.bernoulli((X @ torch.randn_like(index) * 2 / columns**0.5).sigmoid()) - 1


def flipped_logistic(rows: int, columns: int) -> tuple[Tensor, Tensor]:
    """Gaussian features, and labels of ±1 from a hyperplane with a tenth of them flipped."""
    torch.manual_seed(0)
    X = torch.randn(rows, columns, dtype=torch.float64)
    return X, (X @ torch.randn_like(X[0])).sign() * (torch.rand(rows) - 0.1).sign()


def ridge_logistic(X: Tensor, y: Tensor, w: Tensor) -> Tensor:
    return -nn.functional.logsigmoid(y * (X @ w)).sum() + w.square().sum() / 2
