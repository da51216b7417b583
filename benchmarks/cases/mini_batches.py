"""The test loss of small nets after equal processor time on mini-batches. One thread, float32."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from statistics import median
from typing import NamedTuple

import torch
from pytorch_optimizer import SOAP

import torchsecond as ts
from benchmarks.harness import Row, Settings, now, one_thread
from benchmarks.problems import nets
from benchmarks.problems.nets import Task


class Peer(NamedTuple):
    """It takes the best of each learning rate with each batch size."""

    rates: tuple[float, float]
    batch_sizes: tuple[int, int]
    target: float


class Problem(NamedTuple):
    build: Callable[[], Task]
    adam: Peer
    soap: Peer


PROBLEMS = {
    "robot arm": Problem(
        nets.robot_arm, Peer((3e-3, 1e-2), (64, 256), 5), Peer((3e-3, 1e-2), (256, 1024), 1.5)
    ),
    "diamonds": Problem(
        nets.diamonds, Peer((3e-3, 1e-2), (64, 256), 1.1), Peer((3e-3, 1e-2), (256, 1024), 0.95)
    ),
    "photograph": Problem(
        nets.photograph, Peer((1e-3, 3e-3), (256, 1024), 0.3), Peer((1e-3, 3e-3), (256, 1024), 0.27)
    ),
    "handwriting": Problem(
        nets.handwriting, Peer((3e-3, 1e-2), (64, 256), 0.9), Peer((3e-3, 1e-2), (64, 256), 0.85)
    ),
    "handwriting, convolutions": Problem(
        nets.handwriting_convolutions,
        Peer((3e-3, 1e-2), (64, 256), 0.8),
        Peer((3e-3, 1e-2), (64, 256), 0.8),
    ),
}
_OUR_BATCH_SIZE = 256
_SECONDS = 8


class Score(NamedTuple):
    loss: float
    share_wrong: float | None
    """For classes."""
    steps: float

    @property
    def figure(self) -> float:
        return self.loss if self.share_wrong is None else self.share_wrong


def _batches(
    task: Task, size: int, seconds: float
) -> Iterator[tuple[Callable[[], torch.Tensor], float]]:
    """Each batch's closure, with the share of the time that is spent, in shuffled epochs."""
    inputs, targets = task.training
    clock = time.process_time if inputs.is_cpu else now
    began = clock()

    def closure(batch: nets.Rows) -> torch.Tensor:
        task.net.zero_grad()
        loss = task.loss(task.net(batch.inputs), batch.targets)
        loss.backward()
        return loss

    while True:
        for rows in torch.randperm(len(inputs), device=inputs.device).split(size):
            share_spent = (clock() - began) / seconds
            if share_spent >= 1:
                return
            yield partial(closure, nets.Rows(inputs[rows], targets[rows])), share_spent


def _train_ours(task: Task, seconds: float) -> int:
    """Returns the number of steps, and leaves the net at the average of its iterates."""
    optimizer = ts.LevenbergMarquardt(task.net.parameters(), average=True)
    steps = 0
    for closure, _ in _batches(task, _OUR_BATCH_SIZE, seconds):
        optimizer.step(closure)
        steps += 1
    for parameter, average in zip(task.net.parameters(), optimizer.averaged_parameters()):
        parameter.data.copy_(average)
    return steps


def _train_peer(
    make: Callable[..., torch.optim.Optimizer], rate: float, size: int, task: Task, seconds: float
) -> int:
    optimizer = make(task.net.parameters(), rate)
    steps = 0
    for closure, share_spent in _batches(task, size, seconds):
        optimizer.param_groups[0]["lr"] = rate * (1 - share_spent)
        closure()
        optimizer.step()
        steps += 1
    return steps


def _score(task: Task, steps: int) -> Score:
    inputs, targets = task.test
    with torch.no_grad():
        outputs = task.net(inputs)
    share_wrong = (
        None
        if targets.is_floating_point()
        else (outputs.argmax(1) != targets).float().mean().item()
    )
    return Score(task.loss(outputs, targets).item(), share_wrong, steps)


def _median_score(
    problem: Problem, train: Callable[[Task, float], int], settings: Settings
) -> Score:
    scores = []
    for seed in range(settings.choose(3, 1)):
        torch.manual_seed(seed)
        task = problem.build().to(settings.device)
        scores.append(_score(task, train(task, settings.choose(_SECONDS, 0.5))))
    losses, shares, steps = zip(*scores)
    return Score(median(losses), None if None in shares else median(shares), median(steps))


def _rows(name: str, problem: Problem, settings: Settings) -> Iterator[Row]:
    ours = _median_score(problem, _train_ours, settings)
    case = f"{name}, {ours.steps:,.0f} steps"
    peers = {
        "Adam": (torch.optim.Adam, problem.adam),
        "SOAP": (partial(SOAP, weight_decay=0), problem.soap),
    }
    for peer_name, (make, peer) in peers.items():
        scores = {
            (rate, size): _median_score(problem, partial(_train_peer, make, rate, size), settings)
            for rate, size in product(peer.rates, peer.batch_sizes)
        }
        (rate, size), theirs = min(scores.items(), key=lambda entry: entry[1].figure)
        against = f"{peer_name}, lr={rate:g}, batches of {size}"
        if ours.share_wrong is None:
            yield Row.lower_wins(case, against, ours.loss, theirs.loss, "test loss", peer.target)
        else:
            yield Row.lower_wins(
                case, against, ours.figure, theirs.figure, "share wrong", peer.target
            )
            yield Row.lower_wins(case, against, ours.loss, theirs.loss, "test cross-entropy")


def run(settings: Settings) -> Iterator[Row]:
    with one_thread():
        torch.set_default_dtype(torch.float32)
        for name, problem in PROBLEMS.items():
            yield from _rows(name, problem, settings)
