"""What torch.optim promises, and trainers count on."""

import copy
import inspect
import subprocess
import sys
import threading

import pytest
import torch
from torch import nn

import torchsecond as ts
from tests.capabilities import DEFAULTS, EVERY, STOCHASTIC
from tests.conftest import ROOT
from tests.problems import LeastSquares, SmallNet, closure_for, flat
from torchsecond.core.checkpoint import map_tensors

stochastic = pytest.mark.parametrize("method", STOCHASTIC, ids=str)


@pytest.mark.parametrize(
    "options", [{"maximize": True}, {"foreach": True}, {"foreach": False}, {"fused": True}], ids=str
)
@pytest.mark.parametrize(
    ("name", "own"), [("SGD", {"momentum": 0.9}), ("Adagrad", {"lr_decay": 0.1})]
)
def test_torchs_keywords_give_torchs_iterates(name, own, options):
    ends = []
    for library in (ts, torch.optim):
        net = SmallNet()
        optimizer = getattr(library, name)(
            net.params, lr=0.05, weight_decay=0.1, differentiable=False, **own, **options
        )
        for _ in range(4):
            optimizer.step(closure_for(optimizer, net))
        ends.append(flat(net.params))
    assert torch.equal(*ends)
    with pytest.raises(ValueError, match="differentiable must be False"):
        getattr(ts, name)(net.params, differentiable=True)


@stochastic
def test_a_closure_may_return_none_or_follow_zeroed_gradients(method):
    problem = LeastSquares()
    optimizer = method([problem.w])
    assert optimizer.step(lambda: None) is None and not problem.w.any()
    problem().backward()
    optimizer.step(lambda: None)
    assert problem.w.all()
    for _ in range(300):
        optimizer.zero_grad(set_to_none=False)
        optimizer.step(problem)
    problem.assert_solved()


@stochastic
def test_load_hooks_keep_their_effect(method):
    net = SmallNet()
    optimizer = method(net.params)
    optimizer.step(net)
    key = "sum" if isinstance(optimizer, ts.Adagrad) else "momentum_buffer"

    def zero_first(_, saved):
        (saved := copy.deepcopy(saved))["state"][0][key].zero_()
        return saved

    optimizer.register_load_state_dict_pre_hook(zero_first)
    optimizer.register_load_state_dict_post_hook(
        lambda self: self.state[net.params[1]][key].zero_()
    )
    optimizer.load_state_dict(optimizer.state_dict())
    assert [bool(optimizer.state[tensor][key].any()) for tensor in net.params] == [
        False,
        False,
        True,
        True,
    ]


@pytest.mark.parametrize("method", EVERY, ids=str)
def test_loaded_state_takes_the_parameters_dtype(method):
    wide, narrow, dtypes = SmallNet(), SmallNet(torch.float32), set()
    optimizer, loaded = method(wide.params, max_iter=3), method(narrow.params)
    optimizer.step(wide)
    loaded.load_state_dict(optimizer.state_dict())
    map_tensors(dict(loaded.state), lambda tensor: dtypes.add(tensor.dtype))
    first = narrow().item()
    loaded.step(narrow)
    assert dtypes == {torch.float32} and narrow().item() < first


@pytest.mark.parametrize("method", [ts.SGD, ts.LBFGS])
def test_distributed_checkpoint_is_refused_with_the_remedy(method):
    from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict

    net = SmallNet()
    optimizer = method(net.params)
    optimizer.step(net)
    with pytest.raises(TypeError, match=r"torch\.save on one rank"):
        get_optimizer_state_dict(net.model, optimizer)


@pytest.mark.parametrize("method", DEFAULTS, ids=str)
def test_a_forward_pass_may_move_a_parameters_storage(method):
    problem = LeastSquares()

    def closure():
        with torch.no_grad():
            problem.w.set_(problem.w.clone())
        return problem()

    assert method([problem.w]).minimize(closure).converged
    problem.assert_solved()


class OnTheCircle(nn.Parameter):
    def add_(self, other, *, alpha=1):
        return self.copy_(nn.functional.normalize(self + alpha * other, dim=0))


@pytest.mark.parametrize("method", [ts.SGD, ts.LBFGS])
def test_a_parameter_with_its_own_update_rule_is_refused_by_name(method):
    with pytest.raises(ValueError, match=r"OnTheCircle.*tangent space"):
        method([OnTheCircle(torch.ones(2))])


def test_the_signature_of_step_says_whether_a_closure_is_needed():
    for method in DEFAULTS + STOCHASTIC:
        default = (
            inspect.signature(method([torch.ones(1, requires_grad=True)]).step)
            .parameters["closure"]
            .default
        )
        assert (default is inspect.Parameter.empty) == method.searches


def test_two_threads_leave_torchs_switches_as_they_were():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def fit(entered, awaited):
        cell = nn.LSTM(1, 2)

        def closure():
            entered.set()
            awaited.wait(5)
            return cell(torch.ones(3, 1))[0].square().sum()

        ts.LevenbergMarquardt(cell.parameters(), max_eval=1).step(closure)

    one = threading.Thread(target=lambda: (fit(first_in, second_in), first_out.set()))
    two = threading.Thread(target=lambda: (first_in.wait(20), fit(second_in, first_out)))
    one.start(), two.start(), one.join(), two.join()
    compiled = []
    torch.compile(lambda x: x + 1, backend=lambda graph, _: compiled.append(1) or graph)(
        torch.ones(1)
    )
    assert compiled and torch.backends.mkldnn.enabled and torch.backends.cuda.flash_sdp_enabled()


def test_importing_loads_no_heavy_library():
    code = (
        "import sys, torchsecond; "
        "assert not {'scipy', 'narwhals', 'matplotlib', 'pandas'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=False).returncode == 0
