"""What each of two gloo processes runs for test_distributed: `python -m ... RANK FOLDER`."""

import sys
from datetime import timedelta
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy
from torch.nn.parallel import DistributedDataParallel

import torchsecond as ts
from tests.capabilities import EVERY, VARIANTS
from tests.problems import (
    LeastSquares,
    SmallNet,
    WideNet,
    closure_for,
    flat,
    low_rank_searches,
    minimize,
    overshoot_damping,
)

OPTIONS = {"weight_decay": 0.01, "max_iter": 1}


def styles_for(method):
    return ["group"] if method in VARIANTS else ["group", "ddp and group", "ddp alone"]


def two_steps(method, net, **options):
    optimizer = method(net.params, **OPTIONS, **options)
    for _ in range(2):
        optimizer.step(closure_for(optimizer, net))
    return flat(net.params)


class SummedNet(SmallNet):
    def __init__(self, rows, factor=1):
        super().__init__()
        self.x, self.y, self.factor = self.x[rows], self.y[rows], factor

    def __call__(self):
        return self.factor * (self.model(self.x) - self.y).square().sum() / 20


class SummedClassifier(SummedNet):
    def __call__(self):
        labels = (self.y > 0).to(self.y)
        return (
            self.factor
            * binary_cross_entropy_with_logits(self.model(self.x), labels, reduction="sum")
            / 20
        )


class SkippingNet(SummedNet):
    def __call__(self):
        return super().__call__() if len(self.x) else torch.zeros((), requires_grad=True)


SHARDS = {
    "uneven": (SummedNet, slice(17, 20), slice(0, 17)),
    "empty": (SummedNet, slice(0), slice(20)),
    "empty likelihood": (SummedClassifier, slice(0), slice(20)),
    "no forward pass": (SkippingNet, slice(20), slice(0)),
}


WIDE_SHARDS = {"uneven": (slice(700), slice(700, None)), "empty": (slice(0), slice(None))}
BATCH_SHARDS = {"uneven": (slice(1), slice(1, None)), "empty": (slice(0), slice(None))}


def wide_fit(rows, **options):
    """The parameters, loss and number of low-rank searches after some steps on these rows."""
    net = WideNet(width=40, rows=3000)
    optimizer = ts.LevenbergMarquardt(net.params, **options)
    optimizer.minimize(lambda: (net.model(net.x[rows]) - net.y[rows]).square().sum(), max_iter=15)
    return flat(net.params), net().item(), low_rank_searches(optimizer)


BATCH_LOSSES = {
    "classes": lambda outputs, labels: cross_entropy(outputs, labels, reduction="sum"),
    "squares": lambda outputs, labels: (outputs - labels[:, None]).square().sum(),
}


def mini_batch_fit(share, kind, **options):
    """A net's parameters after some batches. This process has a share of each one's rows."""
    torch.manual_seed(4)
    model = torch.nn.Sequential(
        torch.nn.Linear(3, 8), torch.nn.Tanh(), torch.nn.Linear(8, 4)
    ).double()
    optimizer = ts.LevenbergMarquardt(model.parameters(), momentum=0.9, average=True, **options)
    factor = 2 if options else 1
    for x in torch.randn(8, 16, 3, dtype=torch.float64)[:, share]:
        labels = (x[:, 0] > 0) + 2 * (x[:, 1] > 0)
        optimizer.step(lambda x=x, labels=labels: factor * BATCH_LOSSES[kind](model(x), labels))
    return flat(optimizer.averaged_parameters())


def table_fit(share, **options):
    """The errors after some batches, and the floor under λ, where the rows hardly overlap."""
    torch.manual_seed(4)
    table = torch.nn.Embedding(2000, 1).double()
    targets = torch.randn(2000, 1, dtype=torch.float64)
    optimizer = ts.LevenbergMarquardt(table.parameters(), momentum=0.9, **options)
    factor = 2 if options else 1
    for ids in torch.randint(2000, (80, 32))[:, share]:
        optimizer.step(lambda ids=ids: factor * (table(ids) - targets[ids]).square().sum())
    return table.weight.detach() - targets, overshoot_damping(optimizer)


def error_of(action):
    try:
        action()
    except Exception as error:
        return str(error)


def scenarios(rank):
    world, half = {"process_group": dist.group.WORLD}, slice(rank, None, 2)
    for method in EVERY:
        for style in styles_for(method):
            net = SmallNet()
            net.x, net.y = net.x[half], net.y[half]
            net.params[0].data += rank  # The first rank's start counts.
            if "ddp" in style:
                net.model = DistributedDataParallel(net.model)
            yield f"{method} {style}", two_steps(method, net, **(world if "group" in style else {}))

        problem = LeastSquares()
        result = minimize(method, [problem.w], lambda problem=problem: problem(rows=half), **world)
        yield f"{method} converged", (problem.w.detach(), result.converged, result.evaluations)

    pair = torch.ones(2, requires_grad=True)
    x, trials = torch.tensor([50.0], requires_grad=True), []

    def undefined_on_one_rank():
        trials.append(x.item())
        return (x - 2 * x.log() if rank else x).sum()

    minimize(ts.LBFGS, [x], undefined_on_one_rank, **world)
    yield "nan", (x.item(), trials)
    yield (
        "exception",
        error_of(lambda: minimize(ts.LBFGS, [x], lambda: x.sum() / (1 // rank), **world)),
    )
    yield (
        "callback",
        ts.LBFGS([x], **world).minimize(lambda: x.cos().sum(), callback=lambda _: rank).iterations,
    )

    for method in EVERY:
        for name, (kind, *rows) in SHARDS.items():
            yield f"{method} {name}", two_steps(method, kind(rows[rank]), **world)
    for name, rows in WIDE_SHARDS.items():
        yield f"low rank {name}", wide_fit(rows[rank], **world)
    for name, rows in BATCH_SHARDS.items():
        for kind in BATCH_LOSSES:
            yield f"mini-batches {name} {kind}", mini_batch_fit(rows[rank], kind, **world)
        yield f"table {name}", table_fit(rows[rank], **world)
    net = SkippingNet(slice(20 * rank))
    yield "covariance", ts.LevenbergMarquardt(net.params[-2:], **world).covariance(net)

    net = SmallNet(torch.float32)
    result = ts.Newton(net.params, **world).minimize(
        torch.autocast("cpu", enabled=bool(rank))(net), max_iter=4
    )
    yield "autocast", (flat(net.params).tolist(), result.evaluations)

    yield (
        "refusal",
        error_of(
            lambda: minimize(
                ts.GaussNewton, [pair], lambda: (pair.abs() if rank else pair**2).sum(), **world
            )
        ),
    )
    yield (
        "SGD exception",
        error_of(lambda: ts.SGD([x], **world).step(lambda: x.sum() / (1 // rank))),
    )
    yield (
        "callback exception",
        error_of(
            lambda: ts.LBFGS([x], **world).minimize(
                lambda: x.sin().sum(), callback=lambda _: 1 // rank
            )
        ),
    )

    optimizer = ts.NonlinearCG([x], preconditioner=lambda vector: vector * (1 // rank), **world)
    yield "preconditioner exception", error_of(lambda: optimizer.step(lambda: x.exp().sum()))
    for name in ("LBFGS", "SGD"):
        optimizer = getattr(ts, name)([x], **world)
        optimizer.param_groups[0]["lr"] = rank - 0.5
        yield f"{name} option", error_of(partial(optimizer.step, x.sum))
    net = SmallNet()
    yield (
        "budgets",
        error_of(lambda: ts.LBFGS(net.params, **world).minimize(net, max_iter=2 + rank)),
    )
    yield "sizes", error_of(lambda: ts.LBFGS(net.params[rank:], **world).step(net))
    yield (
        "detached",
        error_of(
            lambda: ts.LBFGS(net.params, **world).step(lambda: net().detach() if rank else net())
        ),
    )

    w, scaler = torch.full((2,), 1.0 + rank, requires_grad=True), torch.amp.GradScaler("cpu")
    optimizer = ts.SGD([w], lr=0.25, **world)
    optimizer.load_state_dict(optimizer.state_dict())
    for factor in (torch.inf if rank else 1, 1 + 2 * rank):
        optimizer.zero_grad()
        scaler.scale(factor * w.sum()).backward()
        scaler.step(optimizer)
        scaler.update()
    yield "scaler", w.tolist()
    w.data += rank
    optimizer.load_state_dict(optimizer.state_dict())
    optimizer.step(lambda: None)
    optimizer.add_param_group(
        {"params": [added := torch.full((1,), 3.0 + rank, requires_grad=True)]}
    )
    loaded = w.tolist()
    optimizer.step(lambda: None)
    yield "broadcasts", (loaded, added.item())

    from torch.distributed.tensor import Shard, distribute_tensor, init_device_mesh

    sharded = torch.nn.Parameter(
        distribute_tensor(torch.zeros(4), init_device_mesh("cpu", (2,)), [Shard(0)])
    )
    yield "sharded", error_of(lambda: ts.LBFGS([sharded]))


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    torch.set_num_threads(1)
    address = (folder / "store").as_uri()
    dist.init_process_group("gloo", address, timedelta(seconds=60), world_size=2, rank=rank)
    torch.save(dict(scenarios(rank)), folder / f"{rank}.pt")
    dist.destroy_process_group()
