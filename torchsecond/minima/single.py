"""One problem, by one of the optimizers."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsecond.batch.bounds import Bounds
from torchsecond.core.optimizer import Optimizer
from torchsecond.core.options import plain
from torchsecond.core.result import Result
from torchsecond.methods.lbfgs import LBFGS
from torchsecond.minima.choice import Choice
from torchsecond.minima.probe import LossFunction, checked_loss
from torchsecond.objective.parameters import as_real
from torchsecond.objective.penalties import is_set, spread


def solve_one(
    f: LossFunction,
    start: Tensor,
    args: tuple[object, ...],
    bounds: Bounds | None,
    choice: Choice,
    progress: bool,
) -> tuple[Tensor, Result]:
    """The last x, and the optimizer's account."""
    x = start.clone().requires_grad_()
    options = dict(choice.options)
    max_iter = options.pop("max_iter", None)
    max_eval = options.pop("max_eval", None)
    if bounds is not None:
        options |= {"lower": bounds.lower.detach(), "upper": bounds.upper.detach()}
    make: Callable[..., Optimizer] = choice.kind or LBFGS
    optimizer = make([x], **options)
    # An optimizer carries on from where it is, but `minimize` starts from x0.
    optimizer._how_to_resume = "Call again with this x as x0"

    def closure() -> Tensor | float:
        loss = checked_loss(f(x.clone(), *args))
        if isinstance(loss, Tensor) and loss.requires_grad:
            loss.backward(inputs=[x])  # The user's own tensors must get no gradient.
        return loss

    try:
        result = optimizer.minimize(
            closure, max_iter=max_iter, max_eval=max_eval, progress=progress
        )
    except ValueError as error:
        if "The starting point is not finite" not in str(error):
            raise
        raise ValueError(
            "f or its gradient is not finite at x0. Check args for NaN and infinity, and start "
            "where f is defined."
        ) from error
    return x.detach(), result


def objective_of(f: LossFunction, choice: Choice) -> LossFunction:
    """What the optimizer minimises: f, with the sign and the penalties that its options give."""
    options = choice.options
    for name, value in options.items():
        if isinstance(value, Tensor) and value.requires_grad:
            raise ValueError(
                f"The result is not differentiable in the option {name}. Put it into f."
            )

    def objective(x: Tensor, *args: object) -> Tensor | float:
        group = {**options, "params": [x]}
        loss = checked_loss(f(x, *args))
        if plain(options.get("maximize")):
            loss = -loss
        if is_set(group, "weight_decay"):
            loss = loss + (spread(group, "weight_decay", x) * (x * x.conj()).real).sum() / 2
        if is_set(group, "l1"):
            loss = loss + (spread(group, "l1", x) * x.abs()).sum()
        return loss

    return objective


def with_l1_as_bounds(bounds: Bounds | None, x: Tensor, choice: Choice) -> Bounds | None:
    """A variable that `l1` has put at zero stays there as the data change, as if it were fixed."""
    group = {**choice.options, "params": [x]}
    if not is_set(group, "l1"):
        return bounds
    is_held = (as_real(x) == 0) & (spread(group, "l1", x) > 0)
    lower, upper = bounds or (torch.full_like(x, -torch.inf), torch.full_like(x, torch.inf))
    return Bounds(lower.masked_fill(is_held, 0), upper.masked_fill(is_held, 0))
