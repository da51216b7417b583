"""A GPU's rounding: TF32, and sums in a varying order."""

import subprocess
import sys
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchsecond as ts
from tests.capabilities import DEFAULTS
from tests.conftest import ROOT
from tests.problems import WideNet, flat


def convolutions(device):
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Conv1d(2, 4, 3), nn.Tanh(), nn.Conv1d(4, 2, 3), nn.Flatten(), nn.Linear(8, 1)
    ).to(device)
    x = torch.randn(100, 2, 8).to(device)
    y = torch.randn(100, 1).to(device)
    return model, lambda: F.mse_loss(model(x), y)


def test_check_gradient_tells_right_from_wrong_under_tf32(gpu, tf32):
    model, loss = convolutions(gpu)
    weight = model[0].weight
    assert ts.check_gradient(loss, model.parameters()).passed
    assert not ts.check_gradient(lambda: loss() + 0.01 * weight.detach().sum(), [weight]).passed
    net = WideNet(16, 50, dtype=torch.float32, device=gpu)
    assert ts.check_gradient(net, net.params).passed


def test_levenberg_marquardt_ends_as_low_under_tf32(simulated, tf32):
    def final_loss():
        net = WideNet(12, 200, dtype=torch.float32, device=simulated)
        return ts.LevenbergMarquardt(net.params).minimize(net, max_iter=120).loss

    with pytest.warns(UserWarning, match="rounding of TF32"):
        rounded = final_loss()
    torch.backends.cuda.matmul.allow_tf32 = False
    assert rounded < 5 * final_loss()


def test_only_the_closure_and_the_callback_see_tf32(gpu, tf32):
    net = WideNet(16, 50, dtype=torch.float32, device=gpu)
    in_closure = []
    in_callback = []
    in_own_passes = []

    def closure():
        in_closure.append(torch.backends.cuda.matmul.allow_tf32)
        hidden = net.model[:2](net.x)
        hidden.grad_fn.register_hook(
            lambda *_: in_own_passes.append(torch.backends.cuda.matmul.allow_tf32)
        )
        return F.mse_loss(net.model[2:](hidden), net.y)

    def callback(record):
        in_callback.append(torch.backends.cuda.matmul.allow_tf32)

    ts.LevenbergMarquardt(net.params).minimize(closure, max_iter=3, callback=callback)
    assert set(in_closure) == set(in_callback) == {True}
    assert False in in_own_passes
    assert torch.backends.cuda.matmul.allow_tf32


@pytest.mark.parametrize("method", [m for m in DEFAULTS if not m.slow], ids=str)
def test_a_filter_converges_to_float32s_precision_despite_cudnns_default(gpu, method):
    x = torch.randn(40, 2, 9, dtype=torch.float64)
    y = torch.randn(40, 1, 7, dtype=torch.float64)
    patches = x.unfold(2, 3, 1).transpose(1, 2).reshape(-1, 6)
    expected = torch.linalg.lstsq(patches, y.flatten()).solution.float()
    x, y = x.float().to(gpu), y.float().to(gpu)
    w = torch.zeros(1, 2, 3, device=gpu, requires_grad=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*rounding of TF32")
        assert method([w]).minimize(lambda: F.mse_loss(F.conv1d(x, w), y)).converged
    torch.testing.assert_close(flat([w]).cpu(), expected, rtol=0, atol=2e-6)


def test_a_run_that_has_left_tf32_resumes_bit_for_bit(simulated, tf32):
    net = WideNet(12, 100, dtype=torch.float32, device=simulated)
    optimizer = ts.LevenbergMarquardt(net.params)
    with pytest.warns(UserWarning, match="rounding of TF32"):
        optimizer.minimize(net, max_iter=80)
    twin = WideNet(12, 100, dtype=torch.float32, device=simulated)
    twin.model.load_state_dict(net.model.state_dict())
    resumed = ts.LevenbergMarquardt(twin.params)
    resumed.load_state_dict(optimizer.state_dict())
    assert resumed.minimize(twin, max_iter=3).loss == optimizer.minimize(net, max_iter=3).loss


FLAGS_ARE_KEPT = """
import torch, torchsecond as ts
backends = torch.backends
readers = [
    torch.get_float32_matmul_precision,
    lambda: backends.cuda.matmul.allow_tf32,
    lambda: backends.cudnn.allow_tf32,
    lambda: [
        part.fp32_precision
        for part in (backends.cuda.matmul, backends.mkldnn.matmul, backends.cudnn.conv)
    ],
]
def flags():
    found = []
    for read in readers:
        try:
            found.append(read())
        except (RuntimeError, AttributeError):
            found.append("unreadable")
    return found
w = torch.zeros(2, requires_grad=True)
for setting in (
    "pass",
    "backends.cuda.matmul.allow_tf32 = True",
    "torch.set_float32_matmul_precision('medium')",
    "torch.set_float32_matmul_precision('highest'); backends.cudnn.allow_tf32 = False",
    "backends.cuda.matmul.fp32_precision = 'tf32'" if hasattr(backends.cudnn, "conv") else "pass",
):
    exec(setting)
    before = flags()
    ts.check_gradient(lambda: w.cosh().sum(), [w])
    ts.Newton([w]).minimize(lambda: (w - 1).cosh().sum())
    assert flags() == before, (setting, before, flags())
"""


def test_every_way_to_set_the_flags_is_left_as_it_was():
    run = subprocess.run(
        [sys.executable, "-c", FLAGS_ARE_KEPT],
        cwd=ROOT,
        capture_output=True,
        text=True,
        check=False,
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("method", [ts.LBFGS, ts.Newton, ts.LevenbergMarquardt])
def test_steps_settle_although_sums_vary_in_their_last_bit(simulated, method):
    from tests.simulation.rules import unordered  # It needs the device to be installed.

    groups = (torch.arange(60) % 4).to(simulated)
    y = torch.randn(60).to(simulated)
    means = torch.zeros(4, device=simulated, requires_grad=True)
    optimizer = method([means])
    with unordered("index_add", "index_add_"):
        for _ in range(30):
            optimizer.step(lambda: F.mse_loss(means.index_select(0, groups), y))
    assert optimizer.result.converged and optimizer.result.evaluations <= 2
    torch.testing.assert_close(means.detach(), y.view(-1, 4).mean(0))
