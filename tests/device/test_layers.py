"""The Jacobian of other people's models on a GPU, where torch fuses more than on the CPU."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence
from torch.utils._pytree import tree_leaves

import torchsecond as ts
from benchmarks.problems.architectures import ARCHITECTURES, Custom, fitted, stack
from tests.methods.test_jacobian import by_rows, stored
from torchsecond.graph.unfused import run_unfused
from torchsecond.objective.tape import Tape

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("error::UserWarning:torchsecond"),
]


def assert_exact_and_fast(device, build):
    with torch.device(device):
        model, residuals = build()

    def on_device():
        with torch.device(device):  # Only the model's own tensors may land there by default.
            torch.manual_seed(1)
            return residuals()

    params = list(model.parameters())
    J, path = stored(params, on_device)
    expected = by_rows(params, on_device)
    assert path == "layers"
    torch.testing.assert_close(
        J.T @ J, expected.T @ expected
    )  # The rows may come in another order.


@pytest.mark.parametrize("name", ARCHITECTURES)
def test_each_architecture_keeps_the_fast_path(gpu, name):
    assert_exact_and_fast(gpu, lambda: ARCHITECTURES[name](6, 50))


def test_fused_dropout_keeps_the_fast_path(gpu):
    assert_exact_and_fast(
        gpu, lambda: fitted(stack(6, lambda _: nn.Sequential(nn.Tanh(), nn.Dropout(0.2))), 40, 2)
    )


def by_cell(m, x):
    state = None
    for step in x.unbind(1):
        state = m.cell(step, state)
    return m.head(tree_leaves(state)[0])


def by_packed_sequences(m, x):
    lengths = 1 + torch.arange(len(x), device="cpu") % x.shape[1]
    packed = pack_padded_sequence(x, lengths, batch_first=True, enforce_sorted=False)
    return m.head(pad_packed_sequence(m.cell(packed)[0], batch_first=True)[0].sum(1))


def by_last_step(m, x):
    return m.head(m.cell(x.transpose(0, 1))[0][-1])


RECURRENT = {
    "LSTMCell": (by_cell, lambda: nn.LSTMCell(2, 4)),
    "GRUCell": (by_cell, lambda: nn.GRUCell(2, 4)),
    "RNNCell": (by_cell, lambda: nn.RNNCell(2, 4)),
    "LSTM, packed, both ways": (by_packed_sequences, lambda: nn.LSTM(2, 2, bidirectional=True)),
    "GRU, packed, two layers": (by_packed_sequences, lambda: nn.GRU(2, 4, 2)),
    "LSTM, projected, no bias": (by_last_step, lambda: nn.LSTM(2, 5, bias=False, proj_size=4)),
    "GRU, two layers, both ways": (by_last_step, lambda: nn.GRU(2, 2, 2, bidirectional=True)),
}


@pytest.mark.parametrize("name", RECURRENT)
def test_each_recurrent_layer_keeps_the_fast_path(gpu, name):
    forward, make = RECURRENT[name]
    assert_exact_and_fast(
        gpu, lambda: fitted(Custom(forward, cell=make(), head=nn.Linear(4, 1)), 30, 3, 2)
    )


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"batch_first": True, "bias": False}, {"bidirectional": True, "num_layers": 2}]
)
@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU])
def test_written_out_layers_give_torchs_outputs_and_states(gpu, kind, options, packed):
    layer = kind(2, 3, **options).to(gpu)
    x = torch.randn(4, 4, 2).to(gpu)
    if packed:
        x = pack_padded_sequence(x, [2, 4, 1, 4], enforce_sorted=False)
    initial = layer(x)[1]
    with Tape([], keep_graph=False, runner=run_unfused):
        ours = layer(x, initial)
    torch.testing.assert_close(tree_leaves(ours), tree_leaves(layer(x, initial)))


def test_dropout_between_recurrent_layers_acts_only_in_training(gpu):
    layer = nn.LSTM(2, 3, 2, dropout=0.5).to(gpu)
    x = torch.randn(4, 9, 2).to(gpu)
    with Tape([], keep_graph=False, runner=run_unfused):
        training = layer.train()(x)[0]
        evaluating = layer.eval()(x)[0]
    torch.testing.assert_close(evaluating, layer(x)[0])
    assert not torch.allclose(training, evaluating)


@pytest.mark.parametrize("method", [ts.LBFGS, ts.Newton, ts.FisherScoring])
def test_a_loss_whose_assert_is_fatal_is_warned_of_before_any_trial(gpu, method):
    x = torch.randn(30, 2).to(gpu)
    y = (torch.rand(30) < 0.5).double().to(gpu)
    w = torch.zeros(2, device=gpu, requires_grad=True)
    calls = []

    def loss():
        calls.append(w.tolist())
        return nn.BCELoss()(0.5 + x @ w, y)

    with pytest.raises(UserWarning, match="binary_cross_entropy_with_logits"):
        method([w]).step(loss)
    assert calls == [[0, 0]]
    assert method([w]).minimize(lambda: F.binary_cross_entropy_with_logits(x @ w, y)).converged


def test_that_loss_needs_no_warning_on_the_cpu():
    w = torch.zeros(3, requires_grad=True)
    assert (
        ts.LBFGS([w])
        .minimize(lambda: F.binary_cross_entropy(w.sigmoid(), torch.full((3,), 0.3)))
        .converged
    )
