"""The loss functions, in the style of `torch.nn.functional`."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsecond.losses.annotation import annotate
from torchsecond.losses.families import Family, Likelihood, Link, as_proportions


def _shaped_like(input: Tensor, other: Tensor, name: str) -> Tensor:
    """`other` in the shape of `input`, from which it may differ only by dimensions of size one."""
    if not isinstance(other, Tensor):
        raise TypeError(
            f"{name} must be a tensor, not {type(other).__name__}. Convert it with torch.as_tensor."
        )
    if [size for size in other.shape if size != 1] != [size for size in input.shape if size != 1]:
        raise ValueError(
            f"{name} has shape {tuple(other.shape)} but input has {tuple(input.shape)}. Give one {name} per entry."
        )
    return other.reshape(input.shape).to(input.dtype)


def _prepare(
    input: Tensor, target: Tensor, weight: Tensor | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    input = input.to(torch.promote_types(input.dtype, torch.float32))
    if isinstance(weight, Tensor) and weight.shape == input.shape[:1] and input.ndim > 1:
        weight = weight.reshape(-1, *[1] * (input.ndim - 1)).expand(input.shape)
    return (
        input,
        _shaped_like(input, target, "target"),
        None if weight is None else _shaped_like(input, weight, "weight"),
    )


def _check_values(target: Tensor, accepted: Tensor, wording: str, weight: Tensor | None) -> None:
    sound = accepted if weight is None else accepted & (weight >= 0) & (weight < math.inf)
    if sound.all():
        return
    row = int((~sound).flatten().nonzero()[0])
    if weight is not None and accepted.flatten()[row]:
        raise ValueError(
            f"weight must be finite and not negative, but entry {row} is {weight.flatten()[row]:g}."
        )
    raise ValueError(
        f"target must be {wording}, but entry {row} is {target.flatten()[row]:g}. Recode it."
    )


def _reduce(losses: Tensor, weight: Tensor | None, reduction: str) -> Tensor:
    if reduction not in ("mean", "sum", "none"):
        raise ValueError(f"reduction must be 'mean', 'sum' or 'none', but is {reduction!r}.")
    losses = losses if weight is None else losses * weight
    return losses if reduction == "none" else losses.mean() if reduction == "mean" else losses.sum()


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
    input, target, weight = _prepare(input, target, weight)
    if likelihood.kin == "binomial":
        target = as_proportions(target)
    _check_values(target, likelihood.family.accepts(target), likelihood.family.responses, weight)
    # A row without weight must not spoil the sum by overflowing.
    if weight is not None and likelihood.link.name in ("log", "cloglog"):
        input = torch.where(weight > 0, input, -1)
    losses = likelihood.loss(input, target)
    if likelihood.names != (
        "gaussian",
        "identity",
    ):  # That one is read as the sum of squares it is.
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


def _family_loss(
    family: str, default_link: str, formula: str, at_zero: float
) -> Callable[..., Tensor]:
    def loss(
        input: Tensor,
        target: Tensor,
        weight: Tensor | None = None,
        reduction: str = "mean",
        *,
        link: Link | str = default_link,
    ) -> Tensor:
        return glm(input, target, weight, reduction, family=family, link=link)

    loss.__name__ = loss.__qualname__ = family
    loss.__doc__ = f"""{formula}, by default with the {default_link} link; see `glm`.

    Example:
        >>> round(ts.losses.{family}(torch.zeros(1), torch.ones(1)).item(), 4)
        {at_zero}
    """
    return loss


binomial = _family_loss("binomial", "logit", "−y·log μ − (1 − y)·log(1 − μ)", 0.6931)
gaussian = _family_loss("gaussian", "identity", "(y − μ)²/2", 0.5)
poisson = _family_loss("poisson", "log", "μ − y·log μ", 1.0)
gamma = _family_loss("gamma", "log", "y/μ + log μ", 1.0)
inverse_gaussian = _family_loss("inverse_gaussian", "log", "(y − μ)²/(2yμ²)", 0.0)


def _margins(input: Tensor, target: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor | None]:
    input, target, weight = _prepare(input, target, weight)
    labels = as_proportions(target)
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
    """The hinge with its corner rounded: u²/(2δ) up to u = δ and u − δ/2 beyond, for u = max(0, 1 − m).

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
