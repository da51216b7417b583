"""The simulated device refuses, counts and rounds as it claims to."""

import copy
import threading

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.simulation.counting import counted

BREACHES = {
    "same device": lambda x: x + torch.ones(3),
    "numpy": lambda x: x.numpy(),
    "generator": lambda x: x.normal_(generator=torch.Generator()),
    "not implemented": lambda x: x.long() @ x.long(),
    "device-side assert": lambda x: F.binary_cross_entropy(2 * x, x),
}


@pytest.mark.parametrize("message", BREACHES)
def test_what_cuda_refuses_is_refused(simulated, message):
    with pytest.raises((RuntimeError, TypeError), match=message):
        BREACHES[message](torch.ones(3, device=simulated))


def test_launches_waits_and_uploads_are_counted(simulated):
    with counted() as costs:
        x = torch.ones(2, 3).to(simulated)
        total = (x.T[1:].sin() * torch.tensor(2.0)).sum().item()
    assert total == pytest.approx(8 * torch.ones(()).sin().item())
    assert (costs.launches.total(), costs.waits.total(), costs.uploads.total()) == (3, 1, 1)


def test_backward_runs_on_another_thread(simulated):
    x = torch.ones(3, device=simulated, requires_grad=True)
    threads = []
    x.register_hook(lambda _: threads.append(threading.get_ident()))
    x.sum().backward()
    assert threads != [threading.get_ident()]


def test_tf32_rounds_the_factors_of_products(simulated, tf32):
    x = torch.full((8, 8), 1 + 2**-12, device=simulated)
    assert (x @ x).max().item() == 8


@pytest.mark.parametrize("make", [nn.LSTM, nn.GRU, lambda size, _: nn.RMSNorm(size)])
def test_fused_kernels_equal_the_cpus_operations(simulated, make):
    x = torch.randn(3, 5, 4, dtype=torch.float64)
    on_host = make(4, 2).double()
    on_device = copy.deepcopy(on_host).to(simulated)
    on_host(x)[0].sin().sum().backward()
    with counted() as costs:
        on_device(x.to(simulated))[0].sin().sum().backward()
    assert any("fused" in name for name in costs.launches)
    for ours, theirs in zip(on_device.parameters(), on_host.parameters()):
        torch.testing.assert_close(ours.grad.cpu(), theirs.grad)
