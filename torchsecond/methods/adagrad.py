"""Adagrad (Duchi, Hazan and Singer 2011), with the update of `torch.optim.Adagrad`.

For a parameter w that has had k updates, with the gradient g, and entry by entry:

    g ← g + weight_decay·w
    sum ← sum + g²
    w ← w − lr/(1 + k·lr_decay) · g/(√sum + eps)

The usual case, which `Operands.plain` defines, goes through torch's list kernels directly. All
others go through torch's own function.
"""

from typing import Never, TypedDict

import torch
from torch import Tensor
from torch.distributed import ProcessGroup
from torch.optim.adagrad import adagrad

from torchsecond.core.operands import Operands, Tensors
from torchsecond.core.options import COMMON_RULES, NON_NEGATIVE, Params, PerEntry
from torchsecond.core.stochastic_optimizer import TORCH_RULES, StochasticOptimizer
from torchsecond.objective.parameters import Group

_OWN_RULES = TORCH_RULES | {
    "lr_decay": NON_NEGATIVE,
    "initial_accumulator_value": NON_NEGATIVE,
    "eps": NON_NEGATIVE,
}


class _ParameterState(TypedDict, total=False):
    """A parameter's entry in `Adagrad.state`, from its first update on."""

    sum: Tensor
    """The sum of its squared gradients, in its shape."""
    step: int
    """k, how many updates it has had."""


class Adagrad(StochasticOptimizer):
    """`torch.optim.Adagrad`, for dense and sparse gradients (Duchi, Hazan and Singer 2011).

    Args:
        params: parameters or parameter groups.
        lr: the step, before it is divided by the root of the summed squared gradients.
        lr_decay: after k steps, lr is divided by 1 + k·lr_decay.
        weight_decay: as in torch. It makes a sparse gradient dense.
        initial_accumulator_value: what each sum starts from, at its parameter's first step.
        eps: is added to each root, so that none is zero.
        foreach, maximize, fused: as in torch.
        differentiable: must be False, as autograd cannot follow these steps.
        check_finite: refuse a gradient that is not finite. By default only on the CPU, where the
            check does not have to wait for a device.
        max_iter, max_eval, tolerance_grad, tolerance_change, lower, upper, process_group: see
            "Options of every optimizer" in docs/reference.md.
        **unsupported: any other option is a ValueError, which says what can be used.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> w.sum().backward()
        >>> ts.Adagrad([w], lr=0.5).step()
        >>> w.tolist()
        [-0.5, -0.5]
    """

    _rules = COMMON_RULES | _OWN_RULES
    _per_group = ("lr", *_OWN_RULES)

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-2,
        lr_decay: float = 0.0,
        weight_decay: float = 0.0,
        initial_accumulator_value: float = 0.0,
        eps: float = 1e-10,
        foreach: bool | None = None,
        *,
        maximize: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        check_finite: bool | None = None,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        lower: PerEntry = None,
        upper: PerEntry = None,
        process_group: ProcessGroup | None = None,
        **unsupported: Never,
    ) -> None:
        options = {
            "lr": lr,
            "lr_decay": lr_decay,
            "weight_decay": weight_decay,
            "initial_accumulator_value": initial_accumulator_value,
            "eps": eps,
            "foreach": foreach,
            "maximize": maximize,
            "differentiable": differentiable,
            "fused": fused,
            "check_finite": check_finite,
            "max_iter": max_iter,
            "max_eval": max_eval,
            "tolerance_grad": tolerance_grad,
            "tolerance_change": tolerance_change,
            "lower": lower,
            "upper": upper,
            "process_group": process_group,
        }
        super().__init__(params, options, unsupported)

    def _update(self, operands: Operands) -> None:
        group = operands.group
        states: list[_ParameterState] = [self.state[parameter] for parameter in operands.parameters]
        for state, value in zip(states, operands.values):
            if "sum" not in state:
                state["sum"] = _first_sum(value, group["initial_accumulator_value"])
                state["step"] = 0
        sums = [state["sum"] for state in states]
        step_counts = [state["step"] for state in states]

        # The list kernels take one lr for all, so the parameters must have had equally many steps.
        if operands.plain and min(step_counts) == max(step_counts):
            lr = float(group["lr"]) / (1 + step_counts[0] * group["lr_decay"])
            for values, gradients, batch_sums in operands.batches(sums):
                _update_dense(group, lr, values, gradients, batch_sums)
        else:
            _torch_update(operands, sums, step_counts)
        for state in states:
            state["step"] += 1


def _first_sum(value: Tensor, initial: float) -> Tensor:
    """The sum before any step. A complex parameter has one in each of its two parts."""
    return torch.full_like(value, initial * (1 + 1j) if value.is_complex() else initial)


def _update_dense(
    group: Group, lr: float, values: Tensors, gradients: Tensors, sums: Tensors
) -> None:
    """torch's arithmetic to the bit, in fewer calls. `lr` has had its decay.

    The time that this saves pays for the check that the gradients are finite.
    """
    if group["weight_decay"]:
        gradients = torch._foreach_add(gradients, values, alpha=group["weight_decay"])
    torch._foreach_addcmul_(sums, gradients, gradients)
    roots = torch._foreach_sqrt(sums)
    torch._foreach_add_(roots, group["eps"])
    torch._foreach_addcdiv_(values, gradients, roots, -lr)


def _torch_update(operands: Operands, sums: list[Tensor], step_counts: list[int]) -> None:
    """The update for any device, dtype, layout and options, by torch's function."""
    group = operands.group
    values = operands.values
    gradients = operands.gradients
    has_sparse_gradient = any(gradient.is_sparse for gradient in gradients)
    if group["weight_decay"]:  # torch cannot add it to a sparse gradient.
        gradients = [gradient.to_dense() for gradient in gradients]

    # torch takes the counts as tensors, which only its fused kernel wants on the device.
    count_tensors = []
    for count, value in zip(step_counts, values):
        device = value.device if group["fused"] else "cpu"
        count_tensors.append(torch.full((), count, dtype=torch.float32, device=device))

    adagrad(
        values,
        gradients,
        sums,
        count_tensors,
        has_sparse_grad=has_sparse_gradient,
        has_complex=any(value.is_complex() for value in values),
        lr=float(group["lr"]),
        weight_decay=group["weight_decay"],
        lr_decay=group["lr_decay"],
        eps=group["eps"],
        maximize=group["maximize"],
        foreach=group["foreach"],
        fused=group["fused"],
    )
