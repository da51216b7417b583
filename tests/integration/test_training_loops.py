"""What training code does to an optimizer between steps."""

import copy
import pickle

import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

import torchsecond as ts
from tests.capabilities import DEFAULTS, STOCHASTIC
from tests.problems import LeastSquares, SmallNet, closure_for, flat

every = pytest.mark.parametrize("method", DEFAULTS + STOCHASTIC, ids=str)
searching = pytest.mark.parametrize("method", DEFAULTS, ids=str)


@every
@pytest.mark.filterwarnings("error")
def test_schedulers_and_hooks(method):
    ends = []
    for scheduled in (True, False):
        net, calls = SmallNet(), []
        optimizer = method(net.params, max_iter=1)
        optimizer.register_step_pre_hook(lambda *_, calls=calls: calls.append("pre"))
        optimizer.register_step_post_hook(lambda *_, calls=calls: calls.append("post"))
        scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
        for _ in range(3):
            optimizer.step(net)
            if scheduled:
                scheduler.step()
        assert calls == ["pre", "post"] * 3
        ends.append(flat(net.params))
    assert not torch.equal(*ends)


@every
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_a_copy_carries_on_as_the_original(method, clone):
    net = SmallNet()
    optimizer = method(net.params, max_iter=2)
    optimizer.step(net)
    twin, copied = clone((net, optimizer))
    optimizer.step(net)
    copied.step(twin)
    assert torch.equal(flat(net.params), flat(twin.params))


@every
def test_adding_freezing_and_editing_parameters(method):
    problem = LeastSquares()
    first, second = (torch.zeros(2, dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimizer = method([first])

    def loss():
        return problem(torch.cat([first, second]))

    optimizer.step(loss)
    optimizer.add_param_group({"params": [second]})
    optimizer.step(loss)
    assert second.all()
    frozen = first.requires_grad_(False).clone()
    optimizer.step(loss)
    assert torch.equal(first, frozen)
    first.requires_grad_().data = first.data + 1
    assert optimizer.minimize(loss).converged
    problem.assert_solved(torch.cat([first, second]))


@searching
def test_dropout_keeps_its_mask_within_a_step(method):
    problem, masks = LeastSquares(), []
    optimizer = method([problem.w], max_iter=2)

    def loss():
        masks[-1].append(F.dropout(torch.ones_like(problem.A)))
        return F.mse_loss((problem.A * masks[-1][-1]) @ problem.w, problem.b)

    for _ in range(2):
        masks.append([])
        optimizer.step(loss)
        assert len(masks[-1]) > 2 and all(torch.equal(mask, masks[-1][0]) for mask in masks[-1])
    assert not torch.equal(masks[0][0], masks[1][0])


@every
def test_chunks_equal_the_full_batch(method):
    whole, net = SmallNet(), SmallNet()

    def chunked():
        losses = [
            F.mse_loss(net.model(x), y, reduction="sum") / 20
            for x, y in zip(net.x.split(7), net.y.split(7))
        ]
        return sum((loss.backward(), loss.detach())[1] for loss in losses)

    method(whole.params, weight_decay=0.01).minimize(whole, max_iter=3)
    method(net.params, weight_decay=0.01).minimize(chunked, max_iter=3)
    torch.testing.assert_close(flat(net.params), flat(whole.params))


@pytest.mark.parametrize(
    ("method", "options", "batch", "epochs"),
    [
        (ts.LBFGS, {"damping": True, "max_iter": 1}, 200, 12),
        (ts.HessianFree, {}, 200, 12),
        (ts.LevenbergMarquardt, {}, 70, 4),
    ],
)
def test_digits_on_shuffled_mini_batches(method, options, batch, epochs):
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    images, (train, test) = images.float() / 16, torch.randperm(len(labels)).split(1400)
    model = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 10))
    optimizer = method(model.parameters(), weight_decay=1e-4, **options)
    for _ in range(epochs):
        for rows in train[torch.randperm(1400)].split(batch):
            optimizer.step(lambda rows=rows: F.cross_entropy(model(images[rows]), labels[rows]))
    assert (model(images[test]).argmax(1) == labels[test]).float().mean() >= 0.95


@every
@pytest.mark.filterwarnings("ignore:Second derivatives from autograd")
@pytest.mark.slow
def test_a_compiled_model_gives_the_eager_answer(method):
    eager, net = SmallNet(), SmallNet()
    net.model = torch.compile(net.model, backend="aot_eager")
    for each in (eager, net):
        optimizer = method(each.params, max_iter=1)
        for _ in range(3):
            optimizer.step(closure_for(optimizer, each))
    torch.testing.assert_close(flat(net.params), flat(eager.params), rtol=1e-6, atol=1e-6)
