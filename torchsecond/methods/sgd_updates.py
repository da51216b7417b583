"""The update of `SGD`, which is that of `torch.optim.SGD`.

For a parameter w with the gradient g and the momentum buffer b:

    g ← g + weight_decay·w
    b ← momentum·b + (1 − dampening)·g
    w ← w − lr·b, or with `nesterov`, w ← w − lr·(g + momentum·b)

The usual case, which `Operands.plain` defines, goes through torch's list kernels directly. All
others go through torch's own function, after any lazy updates have been split off.

A *lazy* update touches only the rows of a sparse gradient. But weight decay shrinks every row by
1 − lr·weight_decay at every step. So the product of those factors is kept, and for each row the
value that the product had when the row was last touched. Their ratio is the decay that the row
still owes. Both are kept as logarithms, so that they cannot underflow.
"""

import math
from typing import TypedDict

import torch
from torch import Tensor
from torch.optim.sgd import sgd

from torchsecond.core.operands import Operands, Tensors
from torchsecond.objective.parameters import Group


class ParameterState(TypedDict, total=False):
    """A parameter's entry in `SGD.state`. Each key appears once it is first needed.

    This cannot be a `StateView`. torch.compile traces SGD's step, and loses what is written through
    such a view.
    """

    step: int
    """How many updates the parameter has had."""
    momentum_buffer: Tensor | None
    """b, as in torch."""
    average: Tensor
    """The mean of the iterates."""
    averaged: int
    """How many iterates are in that mean."""
    decay_due: float
    """The logarithm of the product of all decay factors so far."""
    decay_paid: Tensor
    """(rows,): `decay_due` when each row was last touched. In float64, and so on the CPU."""


def update_parameters(operands: Operands, states: list[ParameterState], lr: float) -> None:
    """Update one group's values in place. `states` has an entry for each of its operands."""
    group = operands.group
    for state, value, gradient in zip(states, operands.values, operands.gradients):
        if "decay_paid" in state and not (gradient.is_sparse and group["lazy"]):
            # This update touches every row. Owed decay that was applied after it would shrink the
            # update too, so it is applied now.
            value.mul_(settle_decay(state, rows=slice(None), like=value))
            del state["decay_paid"]
            del state["decay_due"]

    if not operands.plain:
        _update_in_general(operands, states, lr)
        return
    if not group["momentum"]:
        for values, gradients in operands.batches():
            _update_dense(group, lr, values, gradients)
        return

    dense_buffers = []
    for state in states:
        buffer = state.get("momentum_buffer")
        # The general update makes the first buffer, and turns a sparse one into a dense one.
        if buffer is None or buffer.is_sparse:
            _update_in_general(operands, states, lr)
            return
        dense_buffers.append(buffer)
    for values, gradients, buffers in operands.batches(dense_buffers):
        _update_dense(group, lr, values, gradients, buffers)


def _update_dense(
    group: Group, lr: float, values: Tensors, gradients: Tensors, buffers: Tensors = ()
) -> None:
    """torch's arithmetic to the bit, in fewer calls and passes. Without momentum, give no buffers.

    The time that this saves pays for the check that the gradients are finite.
    """
    if group["weight_decay"]:
        gradients = torch._foreach_add(gradients, values, alpha=group["weight_decay"])
    if not buffers:
        torch._foreach_add_(values, gradients, alpha=-lr)
        return

    momentum = group["momentum"]
    if len(buffers) == 1 and not group["dampening"]:
        # `Operands.batches` gives each large tensor its own batch. That gets b ← g + momentum·b·1
        # in one pass over memory, where torch takes two. With the factor of 1, momentum·b is
        # rounded before the sum, as it is in torch; add() would round only once.
        buffer = buffers[0]
        torch.addcmul(gradients[0], buffer, buffer.new_ones(()), value=momentum, out=buffer)
    else:
        torch._foreach_mul_(buffers, momentum)
        torch._foreach_add_(buffers, gradients, alpha=1 - group["dampening"])

    directions = buffers
    if group["nesterov"]:
        directions = torch._foreach_add(gradients, buffers, alpha=momentum)
    torch._foreach_add_(values, directions, alpha=-lr)


def _update_in_general(operands: Operands, states: list[ParameterState], lr: float) -> None:
    """The update for any device, dtype, layout and options."""
    group = operands.group
    # These lists hold the parameters that are updated whole.
    whole_states = []
    values = []
    gradients = []
    for state, value, gradient in zip(states, operands.values, operands.gradients):
        if gradient.is_sparse and group["lazy"]:
            _update_rows(group, lr, state, value, gradient.coalesce())
            continue
        whole_states.append(state)
        values.append(value)
        # torch cannot add weight decay to a sparse gradient.
        gradients.append(gradient.to_dense() if group["weight_decay"] else gradient)
    if not values:
        return

    buffers = [state.get("momentum_buffer") for state in whole_states]
    for index, buffer in enumerate(buffers):
        # Sparse gradients have left a sparse buffer, to which a dense gradient cannot be added.
        if buffer is not None and buffer.is_sparse and not gradients[index].is_sparse:
            buffers[index] = buffer.to_dense()
    _torch_update(group, lr, values, gradients, buffers)
    if group["momentum"]:
        for state, buffer in zip(whole_states, buffers):
            state["momentum_buffer"] = buffer


def _torch_update(
    group: Group,
    lr: float,
    values: list[Tensor],
    gradients: list[Tensor],
    buffers: list[Tensor | None],
) -> None:
    """Call torch's function. With momentum, it replaces each None in `buffers` by a new buffer."""
    sgd(
        values,
        gradients,
        buffers,
        has_sparse_grad=any(gradient.is_sparse for gradient in gradients),
        lr=lr,
        weight_decay=group["weight_decay"],
        momentum=group["momentum"],
        dampening=group["dampening"],
        nesterov=group["nesterov"],
        maximize=group["maximize"],
        foreach=group["foreach"],
        fused=group["fused"],
    )


def _update_rows(
    group: Group, lr: float, state: ParameterState, value: Tensor, gradient: Tensor
) -> None:
    """The lazy update: gather the rows of a coalesced sparse gradient, update and scatter them."""
    if gradient.sparse_dim() != 1:
        raise ValueError(
            "lazy=True needs gradients that are sparse by rows, as an Embedding's are. "
            "Set lazy=False."
        )
    rows = gradient.indices()[0]
    row_values = value[rows]

    if group["weight_decay"] and "decay_paid" not in state:
        state["decay_due"] = 0.0
        state["decay_paid"] = torch.zeros(len(value), dtype=torch.float64, device="cpu")
    if "decay_paid" in state:  # Decay may be owed even if weight_decay has since been set to zero.
        rows_on_host = rows.cpu()
        row_values *= settle_decay(state, rows_on_host, like=value)
        # The update below applies this step's decay to these rows, so they do not owe it.
        state["decay_due"] += math.log1p(-lr * group["weight_decay"])
        state["decay_paid"][rows_on_host] = state["decay_due"]

    if group["momentum"]:
        buffer = state.get("momentum_buffer")
        if buffer is None:
            buffer = torch.zeros_like(value)
            state["momentum_buffer"] = buffer
        elif buffer.is_sparse:  # It dates from before `lazy` was set, and cannot be indexed.
            buffer = buffer.to_dense()
            state["momentum_buffer"] = buffer
        row_buffer = buffer[rows]
        _torch_update(group, lr, [row_values], [gradient.values()], [row_buffer])
        buffer[rows] = row_buffer
    else:
        _torch_update(group, lr, [row_values], [gradient.values()], [None])
    value[rows] = row_values


def settle_decay(state: ParameterState, rows: Tensor | slice, like: Tensor) -> Tensor:
    """The decay that some rows still owe, which from now on counts as applied.

    Args:
        rows: their indices, on the CPU.
        like: the parameter.

    Returns:
        A factor for each row, (rows, 1, ...), on the parameter's device and in its precision.
    """
    state["decay_paid"] = state["decay_paid"].cpu()  # A user may have moved the state to a GPU.
    factors = (state["decay_due"] - state["decay_paid"][rows]).exp()
    state["decay_paid"][rows] = state["decay_due"]
    trailing_ones = [1] * (like.ndim - 1)
    return factors.view(-1, *trailing_ones).to(like.dtype.to_real()).to(like.device)
