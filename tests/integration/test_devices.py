"""What can be shown about CUDA without it: how often a step waits for the device."""

from collections import Counter

import pytest
import torch
from torch.overrides import TorchFunctionMode

import torchsecond as ts
from tests.capabilities import EVERY
from tests.problems import SmallNet

READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "equal", "allclose", "nonzero", "cpu"}


class Counting(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        # The state of the random generator is bytes, and lives on the host.
        if not (args and getattr(args[0], "dtype", None) == torch.uint8):
            self.calls[func.__name__] += 1
        return func(*args, **(kwargs or {}))

    @property
    def reads(self):
        return sum(self.calls[name] for name in READS)


def count(method, max_iter, **options):
    net = SmallNet()
    optimizer = method(net.params, max_iter=max_iter, **options)
    with Counting() as counting:
        optimizer.step(net)
    return counting, optimizer.result


@pytest.mark.parametrize("history", [2, 100])
@pytest.mark.parametrize("max_iter", [1, 20, 120])
@pytest.mark.parametrize(
    "options", [{}, {"tolerance_change": 1e-9}, {"weight_decay": 0.01}, {"l1": 0.01}, {"lower": -1}]
)
def test_lbfgs_reads_twice_per_call_and_twice_per_iteration(history, max_iter, options):
    counting, result = count(ts.LBFGS, max_iter, history_size=history, **options)
    assert result.evaluations <= counting.reads <= 2 * result.evaluations + 2 * result.iterations


def test_cg_reads_once_per_inner_iteration():
    (few, short), (many, long) = (count(ts.HessianFree, 12, max_cg_iter=most, weight_decay=0.01) for most in (1, 13))
    assert long.products > 2 * short.products
    assert many.reads - few.reads <= (long.products - short.products) + abs(long.evaluations - short.evaluations)


@pytest.mark.parametrize("method", EVERY, ids=str)
def test_nothing_goes_through_numpy(method):
    counting, _ = count(method, 3)
    assert counting.calls["mse_loss"] and not {"numpy", "__array__", "cpu"} & counting.calls.keys()


def test_parameters_on_several_devices_are_refused():
    spread = [torch.zeros(2, device=device, requires_grad=True) for device in ("cpu", "meta")]
    with pytest.raises(ValueError, match=r"several devices \(cpu, meta\)"):
        ts.LBFGS(spread).step(lambda: spread[0].sum())
