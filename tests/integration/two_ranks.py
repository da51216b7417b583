"""What each of two gloo processes runs for test_distributed: `python -m ... RANK FOLDER`."""

import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import torchsecond as ts
from tests.capabilities import EVERY, VARIANTS
from tests.problems import LeastSquares, SmallNet, closure_for, flat, minimize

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
    yield "exception", error_of(lambda: minimize(ts.LBFGS, [x], lambda: x.sum() / (1 // rank), **world))
    yield "callback", ts.LBFGS([x], **world).minimize(lambda: x.cos().sum(), callback=lambda _: rank).iterations

    for method in EVERY:
        for name, rows in (("uneven", slice(0, 17) if rank else slice(17, 20)), ("empty", slice(0, 20 * rank))):
            yield f"{method} {name}", two_steps(method, SummedNet(rows), **world)
    yield (
        "refusal",
        error_of(lambda: minimize(ts.GaussNewton, [pair], lambda: (pair.abs() if rank else pair**2).sum(), **world)),
    )
    yield "SGD exception", error_of(lambda: ts.SGD([x], **world).step(lambda: x.sum() / (1 // rank)))
    yield (
        "callback exception",
        error_of(lambda: ts.LBFGS([x], **world).minimize(lambda: x.sin().sum(), callback=lambda _: 1 // rank)),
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

    from torch.distributed.tensor import Shard, distribute_tensor, init_device_mesh

    sharded = torch.nn.Parameter(distribute_tensor(torch.zeros(4), init_device_mesh("cpu", (2,)), [Shard(0)]))
    yield "sharded", error_of(lambda: ts.LBFGS([sharded]))


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    torch.set_num_threads(1)
    address = (folder / "store").as_uri()
    dist.init_process_group("gloo", address, timedelta(seconds=60), world_size=2, rank=rank)
    torch.save(dict(scenarios(rank)), folder / f"{rank}.pt")
    dist.destroy_process_group()
