"""LSTMs and GRUs written out in plain operations.

On a GPU, torch fuses each cell into one autograd node even without cuDNN, with both biases inside
it. The biases' columns of J could then not be read from the graph. The public functions here take
the arguments, and give the results, of the functions of the same names in `torch`. The equations
are those in the documentation of `nn.LSTM` and `nn.GRU`.

A batch of sequences is handled in *packed* form throughout: the rows of all time steps lie end to
end, with the longest sequences first, so that the batch never grows from one step to the next.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

State = tuple[Tensor, ...]
"""(hidden, cell) for an LSTM and (hidden,) for a GRU, each of shape (batch, width)."""


class _Weights(NamedTuple):
    """The parameters of one layer in one direction."""

    input_weight: Tensor
    hidden_weight: Tensor
    input_bias: Tensor | None = None
    hidden_bias: Tensor | None = None
    projection: Tensor | None = None


Cell = Callable[[Tensor, State, _Weights], State]
"""Gives the next state from the input's share of the gates, (batch, gates × width), and the last
state."""


def _lstm_step(input_gates: Tensor, state: State, weights: _Weights) -> State:
    hidden, cell = state
    gates = input_gates + F.linear(hidden, weights.hidden_weight, weights.hidden_bias)
    input_gate, forget_gate, candidate, output_gate = gates.chunk(4, -1)
    cell = forget_gate.sigmoid() * cell + input_gate.sigmoid() * candidate.tanh()
    hidden = output_gate.sigmoid() * cell.tanh()
    if weights.projection is not None:
        hidden = F.linear(hidden, weights.projection)
    return hidden, cell


def _gru_step(input_gates: Tensor, state: State, weights: _Weights) -> State:
    (hidden,) = state
    input_reset, input_update, input_new = input_gates.chunk(3, -1)
    hidden_gates = F.linear(hidden, weights.hidden_weight, weights.hidden_bias)
    hidden_reset, hidden_update, hidden_new = hidden_gates.chunk(3, -1)
    reset = (input_reset + hidden_reset).sigmoid()
    update = (input_update + hidden_update).sigmoid()
    candidate = (input_new + reset * hidden_new).tanh()
    return (candidate + update * (hidden - candidate),)


def lstm_cell(
    input: Tensor,
    hx: State,
    w_ih: Tensor,
    w_hh: Tensor,
    b_ih: Tensor | None = None,
    b_hh: Tensor | None = None,
) -> State:
    return _lstm_step(F.linear(input, w_ih, b_ih), hx, _Weights(w_ih, w_hh, b_ih, b_hh))


def gru_cell(
    input: Tensor,
    hx: Tensor,
    w_ih: Tensor,
    w_hh: Tensor,
    b_ih: Tensor | None = None,
    b_hh: Tensor | None = None,
) -> Tensor:
    return _gru_step(F.linear(input, w_ih, b_ih), (hx,), _Weights(w_ih, w_hh, b_ih, b_hh))[0]


def lstm(*args: Any) -> tuple[Tensor, ...]:
    return _layers_of(_lstm_step, args)


def gru(*args: Any) -> tuple[Tensor, ...]:
    return _layers_of(_gru_step, args)


def _layers_of(cell: Cell, args: tuple[Any, ...]) -> tuple[Tensor, ...]:
    """The outputs, followed by each part of the final state.

    torch has two signatures, in which `…` stands for the last seven arguments of `_packed_layers`:
    (rows, batch_sizes, …) for packed sequences, and (sequences, …, batch_first) for padded ones.
    """
    # The fourth argument is `has_biases` for padded sequences, and the parameters for packed ones.
    is_packed = not isinstance(args[3], bool)
    if is_packed:
        rows, batch_sizes, *rest = args
        return _packed_layers(cell, rows, batch_sizes.tolist(), *rest)
    sequences, *rest, batch_first = args
    if batch_first:
        sequences = sequences.transpose(0, 1)
    steps, batch, _ = sequences.shape
    rows, *final = _packed_layers(cell, sequences.flatten(0, 1), [batch] * steps, *rest)
    outputs = rows.unflatten(0, (steps, batch))
    if batch_first:
        outputs = outputs.transpose(0, 1)
    return outputs, *final


def _packed_layers(
    cell: Cell,
    rows: Tensor,
    batch_sizes: list[int],
    initial: Tensor | Sequence[Tensor],
    parameters: Sequence[Tensor],
    has_biases: bool,
    layers: int,
    dropout: float,
    is_training: bool,
    is_bidirectional: bool,
) -> tuple[Tensor, ...]:
    """Run all layers, and return the packed outputs followed by each part of the final state.

    Args:
        rows: the packed inputs, as (sum of `batch_sizes`, features).
        batch_sizes: the number of sequences that have each time step.
        initial: the parts of the first state, each (layers × directions, batch, width).
        parameters: those of each layer and direction in turn, in the order of `_Weights`.
    """
    initial_parts = [initial] if isinstance(initial, Tensor) else initial
    directions = 2 if is_bidirectional else 1
    tensors_per_cell = len(parameters) // (layers * directions)
    finals = []
    for layer in range(layers):
        if layer > 0:
            rows = F.dropout(rows, dropout, is_training)
        outputs = []
        for direction in range(directions):
            cell_index = layer * directions + direction
            start = cell_index * tensors_per_cell
            weights = _weights_from(parameters[start : start + tensors_per_cell], has_biases)
            state = tuple(part[cell_index] for part in initial_parts)
            output, final = _one_direction(
                cell, rows, batch_sizes, state, weights, backwards=direction == 1
            )
            outputs.append(output)
            finals.append(final)
        rows = torch.cat(outputs, -1) if is_bidirectional else outputs[0]
    return rows, *(torch.stack(parts) for parts in zip(*finals))


def _weights_from(parameters: Sequence[Tensor], has_biases: bool) -> _Weights:
    if has_biases:
        return _Weights(*parameters)
    input_weight, hidden_weight, *projection = parameters
    return _Weights(input_weight, hidden_weight, None, None, *projection)


def _one_direction(
    cell: Cell,
    rows: Tensor,
    batch_sizes: list[int],
    state: State,
    weights: _Weights,
    backwards: bool,
) -> tuple[Tensor, State]:
    """Run one layer in one direction, and return the packed outputs and the final state."""
    steps = F.linear(rows, weights.input_weight, weights.input_bias).split(batch_sizes)
    if backwards:
        steps = steps[::-1]
    outputs = []
    for input_gates in steps:
        active = len(input_gates)
        if active == len(state[0]):
            state = cell(input_gates, state, weights)
            outputs.append(state[0])
        else:
            # The sequences that are too short to have this step keep their state.
            stepped = cell(input_gates, tuple(part[:active] for part in state), weights)
            state = tuple(torch.cat([new, old[active:]]) for new, old in zip(stepped, state))
            outputs.append(stepped[0])
    if backwards:
        outputs.reverse()
    return torch.cat(outputs), state
