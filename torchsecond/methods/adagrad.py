"""Adagrad."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.adagrad import adagrad

from torchsecond.core.options import (
    COMMON_RULES,
    NON_NEGATIVE,
    Params,
)
from torchsecond.core.stochastic_optimizer import StochasticOptimizer

_OWN_RULES = {"lr_decay": NON_NEGATIVE, "initial_accumulator_value": NON_NEGATIVE, "eps": NON_NEGATIVE}


class Adagrad(StochasticOptimizer):
    """`torch.optim.Adagrad`, on its kernel, for dense and sparse gradients (Duchi, Hazan and Singer 2011).

    The arguments are torch's. Weight decay makes a sparse gradient dense.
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
        **options: Any,
    ) -> None:
        own = {"lr_decay": lr_decay, "initial_accumulator_value": initial_accumulator_value, "eps": eps}
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay} | own, options)

    def _update(
        self, group: dict[str, Any], parameters: list[Tensor], values: list[Tensor], gradients: list[Tensor]
    ) -> None:
        states = [self.state[parameter] for parameter in parameters]
        for state, value in zip(states, values):
            if "sum" not in state:
                initial = group["initial_accumulator_value"] * (1 + 1j if value.is_complex() else 1)
                state.update(sum=torch.full_like(value, initial), step=0)
        if group["weight_decay"]:
            gradients = [gradient.to_dense() for gradient in gradients]
        # The kernel counts in tensors on the CPU, where a checkpoint would not leave them.
        counts = torch.tensor([state["step"] for state in states], dtype=torch.float64, device="cpu").unbind()
        adagrad(
            values,
            gradients,
            [state["sum"] for state in states],
            list(counts),
            has_sparse_grad=any(gradient.is_sparse for gradient in gradients),
            has_complex=any(value.is_complex() for value in values),
            lr=float(group["lr"]),
            weight_decay=group["weight_decay"],
            lr_decay=group["lr_decay"],
            eps=group["eps"],
            maximize=False,
        )
        for state in states:
            state["step"] += 1
