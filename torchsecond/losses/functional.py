"""The loss functions, in the style of `torch.nn.functional`."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.losses.annotation import annotate
from torchsecond.losses.families import Family, Link
from torchsecond.losses.likelihood import Likelihood

# Under these links the loss holds exp(η), which may overflow.
_EXPONENTIAL_LINKS = ("log", "cloglog")
# With either of them, this η gives a mean that every family allows.
_HARMLESS_PREDICTOR = -1


class _Arguments(NamedTuple):
    """A loss's tensors, all of one shape and dtype."""

    input: Tensor
    target: Tensor
    weight: Tensor | None


def _aligned(input: Tensor, target: Tensor, weight: Tensor | None) -> _Arguments:
    """The three tensors in the shape of `input`, and in its dtype or float32 if that is wider.

    A weight with one value for each row of `input` is repeated along that row.
    """
    input = input.to(torch.promote_types(input.dtype, torch.float32))
    target = _shaped_like(input, target, "target")
    if weight is None:
        return _Arguments(input, target, None)
    if isinstance(weight, Tensor) and weight.shape == input.shape[:1] and input.ndim > 1:
        trailing_ones = [1] * (input.ndim - 1)
        weight = weight.reshape(-1, *trailing_ones).expand(input.shape)
    return _Arguments(input, target, _shaped_like(input, weight, "weight"))


def _shaped_like(input: Tensor, other: Tensor, name: str) -> Tensor:
    """`other` in the shape of `input`, from which it may differ only by dimensions of size one."""
    if not isinstance(other, Tensor):
        raise TypeError(
            f"{name} must be a tensor, not {type(other).__name__}. Convert it with torch.as_tensor."
        )
    if [size for size in other.shape if size != 1] != [size for size in input.shape if size != 1]:
        raise ValueError(
            f"{name} has shape {tuple(other.shape)} but input has {tuple(input.shape)}. "
            f"Give one {name} per entry."
        )
    return other.reshape(input.shape).to(input.dtype)


def _as_proportions(labels: Tensor) -> Tensor:
    """Labels of ±1 as 0/1. Any others are left as they are."""
    return torch.where((labels.abs() == 1).all(), labels.clamp_min(0), labels)


def _check_values(target: Tensor, is_accepted: Tensor, wording: str, weight: Tensor | None) -> None:
    """Name the first bad target or weight. If there is none, a GPU is waited for only once."""
    is_valid = is_accepted
    if weight is not None:
        is_valid = is_accepted & (weight >= 0) & (weight < math.inf)
    if is_valid.all():
        return
    entry = int((~is_valid).flatten().nonzero()[0])
    if weight is not None and is_accepted.flatten()[entry]:
        value = weight.flatten()[entry]
        raise ValueError(f"weight must be finite and not negative, but entry {entry} is {value:g}.")
    value = target.flatten()[entry]
    raise ValueError(f"target must be {wording}, but entry {entry} is {value:g}. Recode it.")


def _reduce(losses: Tensor, weight: Tensor | None, reduction: str) -> Tensor:
    if weight is not None:
        losses = losses * weight
    if reduction == "mean":
        return losses.mean()
    if reduction == "sum":
        return losses.sum()
    if reduction == "none":
        return losses
    raise ValueError(f"reduction must be 'mean', 'sum' or 'none', but is {reduction!r}.")


def glm(
    input: Tensor,
    target: Tensor,
    weight: Tensor | None = None,
    reduction: str = "mean",
    *,
    family: Family | str,
    link: Link | str | None = None,
) -> Tensor:
    """The negative log-likelihood of any family, up to terms in the target alone.

    Args:
        input: the linear predictor η.
        target: the responses, in the shape of `input` but for dimensions of size one.
        weight: one per entry or per row.
        reduction: "mean" (over the entries, whatever their weights), "sum" or "none".
        family: a name or a `Family`.
        link: a name or a `Link`; the family's own if None.

    Example:
        >>> ts.losses.glm(torch.zeros(2), torch.tensor([0, 3]), family="poisson").item()
        1.0
    """
    likelihood = Likelihood.of(family, link)
    input, target, weight = _aligned(input, target, weight)
    if likelihood.loss_name == "binomial":
        target = _as_proportions(target)
    _check_values(target, likelihood.family.accepts(target), likelihood.family.responses, weight)
    # A row without weight must not spoil the sum by overflowing.
    if weight is not None and likelihood.link.name in _EXPONENTIAL_LINKS:
        input = torch.where(weight > 0, input, _HARMLESS_PREDICTOR)
    losses = likelihood.loss(input, target)
    # Least squares gets no annotation, so that the Gauss-Newton methods read it as a plain square.
    if not likelihood.is_least_squares:
        annotate(losses, input, likelihood.information)
    return _reduce(losses, weight, reduction)


def logistic(
    input: Tensor, target: Tensor, weight: Tensor | None = None, reduction: str = "mean"
) -> Tensor:
    """The binomial loss with the logit link. Labels are 0/1, ±1, bool or proportions; see `glm`.

    Example:
        >>> round(ts.losses.logistic(torch.zeros(1), torch.ones(1)).item(), 4)
        0.6931
    """
    return glm(input, target, weight, reduction, family="binomial", link="logit")


def probit(
    input: Tensor, target: Tensor, weight: Tensor | None = None, reduction: str = "mean"
) -> Tensor:
    """The binomial loss with μ = Φ(η); see `glm`.

    Example:
        >>> round(ts.losses.probit(torch.zeros(1), torch.ones(1)).item(), 4)
        0.6931
    """
    return glm(input, target, weight, reduction, family="binomial", link="probit")


def cloglog(
    input: Tensor, target: Tensor, weight: Tensor | None = None, reduction: str = "mean"
) -> Tensor:
    """The binomial loss with μ = 1 − exp(−exp η), for extreme-value regression; see `glm`.

    Example:
        >>> round(ts.losses.cloglog(torch.zeros(1), torch.ones(1)).item(), 4)
        0.4587
    """
    return glm(input, target, weight, reduction, family="binomial", link="cloglog")


def binomial(
    input: Tensor,
    target: Tensor,
    weight: Tensor | None = None,
    reduction: str = "mean",
    *,
    link: Link | str = "logit",
) -> Tensor:
    """−y·log μ − (1 − y)·log(1 − μ), where the link gives μ from the input; see `glm`.

    Example:
        >>> round(ts.losses.binomial(torch.zeros(1), torch.ones(1)).item(), 4)
        0.6931
    """
    return glm(input, target, weight, reduction, family="binomial", link=link)


def gaussian(
    input: Tensor,
    target: Tensor,
    weight: Tensor | None = None,
    reduction: str = "mean",
    *,
    link: Link | str = "identity",
) -> Tensor:
    """(y − μ)²/2, where the link gives μ from the input; see `glm`.

    Example:
        >>> round(ts.losses.gaussian(torch.zeros(1), torch.ones(1)).item(), 4)
        0.5
    """
    return glm(input, target, weight, reduction, family="gaussian", link=link)


def poisson(
    input: Tensor,
    target: Tensor,
    weight: Tensor | None = None,
    reduction: str = "mean",
    *,
    link: Link | str = "log",
) -> Tensor:
    """μ − y·log μ, where the link gives μ from the input; see `glm`.

    Example:
        >>> round(ts.losses.poisson(torch.zeros(1), torch.ones(1)).item(), 4)
        1.0
    """
    return glm(input, target, weight, reduction, family="poisson", link=link)


def gamma(
    input: Tensor,
    target: Tensor,
    weight: Tensor | None = None,
    reduction: str = "mean",
    *,
    link: Link | str = "log",
) -> Tensor:
    """y/μ + log μ, where the link gives μ from the input; see `glm`.

    Example:
        >>> round(ts.losses.gamma(torch.zeros(1), torch.ones(1)).item(), 4)
        1.0
    """
    return glm(input, target, weight, reduction, family="gamma", link=link)


def inverse_gaussian(
    input: Tensor,
    target: Tensor,
    weight: Tensor | None = None,
    reduction: str = "mean",
    *,
    link: Link | str = "log",
) -> Tensor:
    """(y − μ)²/(2yμ²), where the link gives μ from the input; see `glm`.

    Example:
        >>> round(ts.losses.inverse_gaussian(torch.zeros(1), torch.ones(1)).item(), 4)
        0.0
    """
    return glm(input, target, weight, reduction, family="inverse_gaussian", link=link)


def _margins(input: Tensor, target: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """The input with its label's sign, and the weight in its shape."""
    input, target, weight = _aligned(input, target, weight)
    labels = _as_proportions(target)
    _check_values(target, (labels == 0) | (labels == 1), "0/1, ±1 or bool", weight)
    return input * (2 * labels - 1), weight


def squared_hinge(
    input: Tensor, target: Tensor, weight: Tensor | None = None, reduction: str = "mean"
) -> Tensor:
    """max(0, 1 − m)² at the margin m = ±input; see `glm` for the arguments.

    Example:
        >>> round(ts.losses.squared_hinge(torch.zeros(1), torch.ones(1)).item(), 4)
        1.0
    """
    margins, weight = _margins(input, target, weight)
    return _reduce(torch.relu(1 - margins).square(), weight, reduction)


def huber_hinge(
    input: Tensor,
    target: Tensor,
    weight: Tensor | None = None,
    reduction: str = "mean",
    *,
    delta: float = 1.0,
) -> Tensor:
    """The hinge with its corner rounded; see `glm` for the arguments.

    With u = max(0, 1 − m) at the margin m = ±input, it is u²/(2δ) up to u = δ, and u − δ/2 beyond.

    Example:
        >>> round(ts.losses.huber_hinge(torch.zeros(1), torch.ones(1)).item(), 4)
        0.5
    """
    if not delta > 0:
        raise ValueError(f"delta must be positive, but is {delta}.")
    margins, weight = _margins(input, target, weight)
    shortfall = torch.relu(1 - margins)
    losses = torch.nn.functional.smooth_l1_loss(
        shortfall, torch.zeros_like(shortfall), reduction="none", beta=delta
    )
    return _reduce(losses, weight, reduction)
