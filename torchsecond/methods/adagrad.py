"""Adagrad."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.adagrad import adagrad

from torchsecond.core.operands import Operands, Tensors
from torchsecond.core.options import COMMON_RULES, NON_NEGATIVE, Params
from torchsecond.core.stochastic_optimizer import TORCH_DEFAULTS, TORCH_RULES, StochasticOptimizer

_OWN_RULES = TORCH_RULES | {
    "lr_decay": NON_NEGATIVE,
    "initial_accumulator_value": NON_NEGATIVE,
    "eps": NON_NEGATIVE,
}


class Adagrad(StochasticOptimizer):
    """`torch.optim.Adagrad`, on its kernel, for dense and sparse gradients (Duchi, Hazan and Singer 2011).

    The arguments are torch's, and `SGD`'s `check_finite`. Weight decay makes a sparse gradient dense.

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
        **options: Any,
    ) -> None:
        own = {
            "lr_decay": lr_decay,
            "initial_accumulator_value": initial_accumulator_value,
            "eps": eps,
        }
        super().__init__(
            params,
            TORCH_DEFAULTS | {"lr": lr, "weight_decay": weight_decay, "foreach": foreach} | own,
            options,
        )

    def _update(self, operands: Operands) -> None:
        group, values, gradients = operands.group, operands.values, operands.gradients
        states = [self.state[parameter] for parameter in operands.parameters]
        for state, value in zip(states, values):
            if "sum" not in state:
                initial = group["initial_accumulator_value"] * (1 + 1j if value.is_complex() else 1)
                state.update(sum=torch.full_like(value, initial), step=0)
        sums, counts = [state["sum"] for state in states], [state["step"] for state in states]
        if operands.plain and min(counts) == max(counts):
            lr = float(group["lr"]) / (1 + counts[0] * group["lr_decay"])
            for batch in operands.batches(sums):
                _plain_kernel(group, lr, *batch)
        else:
            adagrad(
                values,
                [gradient.to_dense() for gradient in gradients]
                if group["weight_decay"]
                else gradients,
                sums,
                # The kernel counts in tensors, which only the fused one wants on the device.
                [
                    torch.full(
                        (),
                        count,
                        dtype=torch.float32,
                        device=value.device if group["fused"] else "cpu",
                    )
                    for count, value in zip(counts, values)
                ],
                has_sparse_grad=any(gradient.is_sparse for gradient in gradients),
                has_complex=any(value.is_complex() for value in values),
                lr=float(group["lr"]),
                **{
                    name: group[name]
                    for name in ("weight_decay", "lr_decay", "eps", "maximize", "foreach", "fused")
                },
            )
        for state in states:
            state["step"] += 1


def _plain_kernel(
    group: dict[str, Any], lr: float, values: Tensors, gradients: Tensors, sums: Tensors
) -> None:
    """torch's arithmetic to the bit, in fewer calls. That pays for the check on the gradients."""
    if group["weight_decay"]:
        gradients = torch._foreach_add(gradients, values, alpha=group["weight_decay"])
    torch._foreach_addcmul_(sums, gradients, gradients)
    roots = torch._foreach_sqrt(sums)
    torch._foreach_add_(roots, group["eps"])
    torch._foreach_addcdiv_(values, gradients, roots, -lr)
