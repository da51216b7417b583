"""Binomial losses whose value and first two derivatives stay accurate far into both tails.

With F the link's inverse, the loss is −y·log F(η) − (1 − y)·log(1 − F(η)), and its information is
F′(η)² / (F(η)·(1 − F(η))). F is the logistic, the normal or Gumbel's distribution function.

Each loss is plain torch, arranged so that autograd's derivatives do not cancel. A branch that is
not taken is fed a harmless input, as its NaN would otherwise leak into the gradient.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Below these values of η, a series replaces the closed form. At the switch, the series is already
# accurate to the dtype's precision, and autograd's derivatives of the closed form still nearly are.
_NORMAL_TAIL = {torch.float64: -20.0, torch.float32: -7.0}
_GUMBEL_TAIL = {torch.float64: math.log(0.01), torch.float32: math.log(0.5)}
# As x → −∞, Φ(x) = φ(x)/|x| · (1 − 1/x² + 3/x⁴ − 15/x⁶ + …). These are the terms after the 1.
_MILLS_SERIES = [(-1) ** k * math.prod(range(1, 2 * k, 2)) for k in range(1, 9)]
# exp(−exp(7)) is zero in float64, so a larger η changes nothing but could overflow.
_GUMBEL_CEILING = 7.0


def logit_loss(eta: Tensor, y: Tensor) -> Tensor:
    """log(1 + exp(−|η|)) + max(η, 0) − yη."""
    # abs() is avoided, as its derivatives are zero at the usual starting point η = 0.
    # With this 0/1 indicator, −|η| = η·(1 − 2·positive) and max(η, 0) = η·positive.
    positive = (eta > 0).to(eta.dtype)
    return torch.log1p(torch.exp(eta * (1 - 2 * positive))) + eta * (positive - y)


def logit_derivatives(eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`logit_loss`, its slope μ − y and its curvature μ(1 − μ), for use without autograd.

    With k the likelier label (1 if η > 0, else 0) and q = sigmoid(−|η|) the chance of the other:

        loss = softplus(−|η|) + η(k − y),   slope = (k − y) + q − 2kq,   curvature = q − q².

    Since q ≤ ½, none of these rounds a small chance away as 1 − μ would.

    No operand is a Python number, as converting one costs more than a small operation itself.
    """
    likelier_label = eta.sign().relu_()
    miss = likelier_label - y
    other_log_odds = eta.abs().neg_()
    loss = softplus(other_log_odds).addcmul_(eta, miss)
    # μ is this chance if the likelier label is 0, and one less this chance if it is 1.
    other_chance = other_log_odds.sigmoid_()
    slope = miss.add_(other_chance).addcmul_(likelier_label, other_chance, value=-2)
    curvature = other_chance.addcmul(other_chance, other_chance, value=-1)
    return loss, slope, curvature


def logit_information(eta: Tensor) -> Tensor:
    return torch.sigmoid(eta) * torch.sigmoid(-eta)


def _minus_log_normal_cdf(x: Tensor) -> Tensor:
    """−log Φ(x): by a series far below zero, by erfcx up to zero, and by torch's own above."""
    in_tail = x < _NORMAL_TAIL[x.dtype]
    far = torch.where(in_tail, x, _NORMAL_TAIL[x.dtype])
    near = torch.where(in_tail, 0, x)

    square = far * far
    series = torch.zeros_like(square)
    for coefficient in reversed(_MILLS_SERIES):
        series = (series + coefficient) / square
    tail = square / 2 + torch.log(-far) + _LOG_ROOT_TWO_PI - torch.log1p(series)

    # With x²/2 taken out, the derivatives of what is left do not cancel.
    negative = near.clamp_max(0)
    below_zero = negative * negative / 2 - torch.log(
        torch.special.erfcx(negative / -math.sqrt(2)) / 2
    )
    inner = torch.where(near < 0, below_zero, -torch.special.log_ndtr(near))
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
    # With r = exp x, the result is −log((1 − exp(−r))/r) − x. This is its Taylor series in r.
    tail = rate / 2 - rate**2 / 24 + rate**4 / 2880 - rate**6 / 181440 - x
    inner = -torch.log1p(-torch.exp(-torch.where(in_tail, 1, rate)))
    return torch.where(in_tail, tail, inner)


def cloglog_loss(eta: Tensor, y: Tensor) -> Tensor:
    # −log(1 − F(η)) is exp η. At y = 1 its factor is zero, and 0·∞ would be NaN if it overflowed.
    failure = torch.exp(torch.where(y < 1, eta, 0))
    return y * _minus_log_gumbel_cdf(eta) + (1 - y) * failure


def cloglog_information(eta: Tensor) -> Tensor:
    eta = eta.clamp_max(_GUMBEL_CEILING)
    return torch.exp(2 * eta - torch.exp(eta) + _minus_log_gumbel_cdf(eta))
