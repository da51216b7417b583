"""Kernels that torch has for a GPU but not for the CPU. Each returns what CUDA's does."""

import torch


def _lstm_cell(input_gates, hidden_gates, cell, input_bias=None, hidden_bias=None):
    gates = input_gates + hidden_gates
    if input_bias is not None:
        gates = gates + input_bias + hidden_bias
    admit, forget, candidate, output = gates.chunk(4, 1)
    activated = admit.sigmoid(), forget.sigmoid(), candidate.tanh(), output.sigmoid()
    admit, forget, candidate, output = activated
    new_cell = forget * cell + admit * candidate
    return output * new_cell.tanh(), new_cell, torch.cat(activated, 1)


def _lstm_cell_backward(hidden_gradient, cell_gradient, cell, new_cell, workspace, has_bias):
    admit, forget, candidate, output = workspace.chunk(4, 1)
    squashed = new_cell.tanh()
    if hidden_gradient is None:
        hidden_gradient = torch.zeros_like(cell)
    through_cell = hidden_gradient * output * (1 - squashed.square())
    if cell_gradient is not None:
        through_cell = through_cell + cell_gradient
    by_gate = [
        through_cell * candidate * admit * (1 - admit),
        through_cell * cell * forget * (1 - forget),
        through_cell * admit * (1 - candidate.square()),
        hidden_gradient * squashed * output * (1 - output),
    ]
    gates_gradient = torch.cat(by_gate, 1)
    return gates_gradient, through_cell * forget, gates_gradient.sum(0) if has_bias else None


def _gru_cell(input_gates, hidden_gates, hidden, input_bias=None, hidden_bias=None):
    if input_bias is not None:
        input_gates = input_gates + input_bias
        hidden_gates = hidden_gates + hidden_bias
    from_input = input_gates.chunk(3, 1)
    from_hidden = hidden_gates.chunk(3, 1)
    reset = (from_input[0] + from_hidden[0]).sigmoid()
    update = (from_input[1] + from_hidden[1]).sigmoid()
    candidate = (from_input[2] + reset * from_hidden[2]).tanh()
    workspace = torch.cat([reset, update, candidate, hidden, from_hidden[2]], 1)
    return torch.lerp(candidate, hidden, update), workspace


def _gru_cell_backward(gradient, workspace, has_bias):
    reset, update, candidate, hidden, candidate_from_hidden = workspace.chunk(5, 1)
    at_candidate = gradient * (1 - update) * (1 - candidate.square())
    at_update = gradient * (hidden - candidate) * update * (1 - update)
    at_reset = at_candidate * candidate_from_hidden * reset * (1 - reset)
    at_input = torch.cat([at_reset, at_update, at_candidate], 1)
    at_hidden = torch.cat([at_reset, at_update, at_candidate * reset], 1)
    at_biases = (at_input.sum(0), at_hidden.sum(0)) if has_bias else (None, None)
    return at_input, at_hidden, gradient * update, *at_biases


def _rms_norm(x, shape, weight=None, eps=None):
    eps = torch.finfo(x.dtype).eps if eps is None else eps
    inverse_size = (_mean_over(shape, x.square()) + eps).rsqrt()
    normalised = x * inverse_size
    return normalised if weight is None else normalised * weight, inverse_size


def _rms_norm_backward(gradient, x, shape, inverse_size, weight, is_wanted):
    normalised = x * inverse_size
    weighted = gradient if weight is None else gradient * weight
    at_input = inverse_size * (weighted - normalised * _mean_over(shape, weighted * normalised))
    at_weight = (gradient * normalised).sum_to_size(shape)
    return at_input if is_wanted[0] else None, at_weight if is_wanted[1] else None


def _mean_over(shape, tensor):
    return tensor.mean(list(range(-len(shape), 0)), keepdim=True)


KERNELS = {
    "_efficientzerotensor": torch.zeros,
    "_fused_rms_norm": _rms_norm,
    "_fused_rms_norm_backward": _rms_norm_backward,
    "_thnn_fused_gru_cell": _gru_cell,
    "_thnn_fused_gru_cell_backward": _gru_cell_backward,
    "_thnn_fused_lstm_cell": _lstm_cell,
    "_thnn_fused_lstm_cell_backward_impl": _lstm_cell_backward,
}
