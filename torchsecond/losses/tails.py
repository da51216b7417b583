"""Binomial losses whose value and first two derivatives stay accurate far into both tails.

Each is plain torch, arranged so that autograd's derivatives do not cancel. A branch that is not taken
is fed a harmless input, as its NaN would otherwise leak into the gradient.
"""

import math

import torch
from torch import Tensor

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Where series take over. There they have the dtype's digits, and autograd's derivatives still have nearly all.
_NORMAL_TAIL = {torch.float64: -20.0, torch.float32: -7.0}
_MILLS_SERIES = [(-1) ** k * math.prod(range(1, 2 * k, 2)) for k in range(1, 9)]
_GUMBEL_TAIL = {torch.float64: math.log(0.01), torch.float32: math.log(0.5)}
# exp(−exp(7)) is zero in float64.
_GUMBEL_CEILING = 7.0


def logit_loss(eta: Tensor, y: Tensor) -> Tensor:
    # abs() would do, but for its derivatives of zero at the usual starting point η = 0.
    positive = (eta > 0).to(eta.dtype)
    return torch.log1p(torch.exp(eta * (1 - 2 * positive))) + eta * (positive - y)


def logit_loss_and_slope(eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """`logit_loss` and its derivative μ − y from one exponential, for use without autograd."""
    nearer_label = (eta > 0).to(eta.dtype)
    miss = nearer_label - y
    sign = 1 - 2 * nearer_label
    odds = (eta * sign).exp_()  # Of the other label.
    loss = odds.log1p().addcmul_(eta, miss)
    return loss, miss.addcdiv_(sign.mul_(odds), odds.add_(1))


def logit_information(eta: Tensor) -> Tensor:
    return torch.sigmoid(eta) * torch.sigmoid(-eta)


def _minus_log_normal_cdf(x: Tensor) -> Tensor:
    in_tail = x < _NORMAL_TAIL[x.dtype]
    far, near = torch.where(in_tail, x, _NORMAL_TAIL[x.dtype]), torch.where(in_tail, 0, x)
    square = far * far
    series = torch.zeros_like(square)
    for coefficient in reversed(_MILLS_SERIES):
        series = (series + coefficient) / square
    tail = square / 2 + torch.log(-far) + _LOG_ROOT_TWO_PI - torch.log1p(series)
    below = near.clamp_max(0)  # With x²/2 taken out, the derivatives of what is left do not cancel.
    inner = torch.where(
        near < 0,
        below * below / 2 - torch.log(torch.special.erfcx(below / -math.sqrt(2)) / 2),
        -torch.special.log_ndtr(near),
    )
    return torch.where(in_tail, tail, inner)


def probit_loss(eta: Tensor, y: Tensor) -> Tensor:
    success, failure = _minus_log_normal_cdf(torch.stack([eta, -eta]))
    return y * success + (1 - y) * failure


def probit_information(eta: Tensor) -> Tensor:
    log_variance = torch.special.log_ndtr(eta) + torch.special.log_ndtr(-eta)
    return torch.exp(-eta * eta - 2 * _LOG_ROOT_TWO_PI - log_variance)


def _minus_log_gumbel_cdf(x: Tensor) -> Tensor:
    """−log(1 − exp(−exp x))."""
    in_tail = x < _GUMBEL_TAIL[x.dtype]
    rate = torch.exp(x.clamp_max(_GUMBEL_CEILING))
    tail = rate / 2 - rate**2 / 24 + rate**4 / 2880 - rate**6 / 181440 - x
    return torch.where(in_tail, tail, -torch.log1p(-torch.exp(-torch.where(in_tail, 1, rate))))


def cloglog_loss(eta: Tensor, y: Tensor) -> Tensor:
    failure = torch.exp(torch.where(y < 1, eta, 0))
    return y * _minus_log_gumbel_cdf(eta) + (1 - y) * failure


def cloglog_information(eta: Tensor) -> Tensor:
    eta = eta.clamp_max(_GUMBEL_CEILING)
    return torch.exp(2 * eta - torch.exp(eta) + _minus_log_gumbel_cdf(eta))
