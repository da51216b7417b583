"""Binomial losses whose value and first two derivatives stay accurate far into both tails.

Each is plain torch, arranged so that autograd's derivatives do not cancel. A branch that is not taken
is fed a harmless input, as its NaN would otherwise leak into the gradient.
"""

import math

import torch
from torch import Tensor

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Here autograd's second derivative of log Φ still has eleven digits, and the series has fifteen.
_NORMAL_TAIL = -20.0
_MILLS_SERIES = [(-1) ** k * math.prod(range(1, 2 * k, 2)) for k in range(1, 9)]
_GUMBEL_TAIL = math.log(0.01)
# exp(−exp(7)) is zero in float64.
_GUMBEL_CEILING = 7.0


def logit_loss(eta: Tensor, y: Tensor) -> Tensor:
    # abs() would do, but for its derivatives of zero at the usual starting point η = 0.
    positive = (eta > 0).to(eta.dtype)
    return torch.log1p(torch.exp(eta * (1 - 2 * positive))) + eta * (positive - y)


def logit_information(eta: Tensor) -> Tensor:
    return torch.sigmoid(eta) * torch.sigmoid(-eta)


def _minus_log_normal_cdf(x: Tensor) -> Tensor:
    in_tail = x < _NORMAL_TAIL
    far, near = torch.where(in_tail, x, _NORMAL_TAIL), torch.where(in_tail, 0, x)
    square = far * far
    series = torch.zeros_like(square)
    for coefficient in reversed(_MILLS_SERIES):
        series = (series + coefficient) / square
    tail = square / 2 + torch.log(-far) + _LOG_ROOT_TWO_PI - torch.log1p(series)
    return torch.where(in_tail, tail, -torch.special.log_ndtr(near))


def probit_loss(eta: Tensor, y: Tensor) -> Tensor:
    wide = eta.double()
    success, failure = _minus_log_normal_cdf(torch.stack([wide, -wide]))
    return (y * success + (1 - y) * failure).to(eta.dtype)


def probit_information(eta: Tensor) -> Tensor:
    wide = eta.double()
    log_variance = torch.special.log_ndtr(wide) + torch.special.log_ndtr(-wide)
    return torch.exp(-wide * wide - 2 * _LOG_ROOT_TWO_PI - log_variance).to(eta.dtype)


def _minus_log_gumbel_cdf(x: Tensor) -> Tensor:
    """−log(1 − exp(−exp x))."""
    in_tail = x < _GUMBEL_TAIL
    rate = torch.exp(x.clamp_max(_GUMBEL_CEILING))
    tail = rate / 2 - rate**2 / 24 + rate**4 / 2880 - x
    return torch.where(in_tail, tail, -torch.log1p(-torch.exp(-torch.where(in_tail, 1, rate))))


def cloglog_loss(eta: Tensor, y: Tensor) -> Tensor:
    wide = eta.double()
    failure = torch.exp(torch.where(y < 1, wide, 0))
    return (y * _minus_log_gumbel_cdf(wide) + (1 - y) * failure).to(eta.dtype)


def cloglog_information(eta: Tensor) -> Tensor:
    wide = eta.double().clamp_max(_GUMBEL_CEILING)
    return torch.exp(2 * wide - torch.exp(wide) + _minus_log_gumbel_cdf(wide)).to(eta.dtype)
