"""Other libraries' own training loops, with only the optimizer's line changed.

It needs the packages in requirements/libraries.txt.
"""

import contextlib
import io
import math
import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import torch

import torchsecond as ts
from benchmarks.harness import Row, Settings, one_thread

Method = Callable[..., torch.optim.Optimizer]
Stop = Callable[[], bool]


def _poisson(dde: Any, inside: int = 600, on_edge: int = 80) -> tuple[Any, ...]:
    def equation(x: Any, u: Any) -> Any:
        return sum(dde.grad.hessian(u, x, i=k, j=k) for k in (0, 1)) + 2 * math.pi**2 * (
            math.pi * x
        ).sin().prod(1, True)

    square = dde.geometry.Rectangle([0, 0], [1, 1])
    edge = dde.icbc.DirichletBC(square, lambda x: 0, lambda x, on: on)
    return dde.data.PDE(square, equation, edge, inside, on_edge), 2, 1


def _burgers(dde: Any) -> tuple[Any, ...]:
    def equation(z: Any, u: Any) -> Any:
        return (
            dde.grad.jacobian(u, z, j=1)
            + u * dde.grad.jacobian(u, z, j=0)
            - 0.05 * dde.grad.hessian(u, z)
        )

    region = dde.geometry.GeometryXTime(dde.geometry.Interval(-1, 1), dde.geometry.TimeDomain(0, 1))
    walls = dde.icbc.DirichletBC(region, lambda z: 0, lambda z, on: on)
    start = dde.icbc.IC(region, lambda z: -np.sin(np.pi * z[:, :1]), lambda z, on: on)
    return dde.data.TimePDE(region, equation, [walls, start], 600, 40, 60), 2, 1


def _inverse(dde: Any) -> tuple[Any, ...]:
    stiffness, times = dde.Variable(1.0), np.linspace(0, 2, 12)[:, None]
    seen = dde.icbc.PointSetBC(times, np.cos(2 * times))
    data = dde.data.PDE(
        dde.geometry.TimeDomain(0, 2),
        lambda t, u: dde.grad.hessian(u, t) + stiffness * u,
        seen,
        300,
    )
    return data, 1, 1, stiffness


def _flow(dde: Any) -> tuple[Any, ...]:
    """Steady flow in a channel, with u, v and p as outputs."""

    def equations(x: Any, out: Any) -> list[Any]:
        def slope(field: int, axis: int) -> Any:
            return dde.grad.jacobian(out, x, i=field, j=axis)

        bends = [
            sum(dde.grad.hessian(out, x, component=k, i=j, j=j) for j in (0, 1)) for k in (0, 1)
        ]
        momentum = [
            out[:, :1] * slope(k, 0) + out[:, 1:2] * slope(k, 1) + slope(2, k) - bends[k] / 10
            for k in (0, 1)
        ]
        return [*momentum, slope(0, 0) + slope(1, 1)]

    box, exact = (
        dde.geometry.Rectangle([0, -1], [2, 1]),
        [lambda x: 1 - x[:, 1:] ** 2, lambda x: 0, lambda x: -x[:, :1] / 5],
    )
    edges = [
        dde.icbc.DirichletBC(box, values, lambda x, on: on, component=k)
        for k, values in enumerate(exact)
    ]
    return dde.data.PDE(box, equations, edges, 250, 50), 2, 3


def _train_in_deepxde(
    build: Callable[[Any], tuple[Any, ...]],
    widths: list[int],
    method: Method,
    start_clock: Callable[[], Stop],
) -> Any:
    """The trained model."""
    os.environ.setdefault("DDE_BACKEND", "pytorch")
    import deepxde as dde

    class Clock(dde.callbacks.Callback):
        def on_epoch_end(self) -> None:
            self.model.stop_training = is_up()

    dde.config.set_default_float("float64")
    dde.config.set_random_seed(0)
    data, inputs, outputs, *unknowns = build(dde)
    model = dde.Model(data, net := dde.nn.FNN([inputs, *widths, outputs], "tanh", "Glorot uniform"))
    model.compile(
        method([*net.parameters(), *unknowns]),
        external_trainable_variables=unknowns or None,
        verbose=0,
    )
    is_up = start_clock()
    model.train(iterations=10**6, display_every=10**6, callbacks=[Clock()], verbose=0)
    return model


def _in_deepxde(
    build: Callable[[Any], tuple[Any, ...]], method: Method, start_clock: Callable[[], Stop]
) -> float:
    model = _train_in_deepxde(build, [20] * 3, method, start_clock)
    return model.outputs_losses_train(*model.data.train_next_batch()[:2], None)[1].sum().item()


def _wide_net_in_deepxde(method: Method, start_clock: Callable[[], Stop]) -> float:
    """The relative L2 error on Poisson's equation, whose solution is sin(πx)·sin(πy)."""
    model = _train_in_deepxde(
        partial(_poisson, inside=2500, on_edge=200), [50] * 4, method, start_clock
    )
    points = np.random.default_rng(0).random((10_000, 2))
    truth = np.sin(np.pi * points).prod(1, keepdims=True)
    return float(np.linalg.norm(model.predict(points) - truth) / np.linalg.norm(truth))


def _in_pina(method: Method, start_clock: Callable[[], Stop]) -> float:
    import lightning
    from pina import Trainer
    from pina.model import FeedForward
    from pina.optim import TorchOptimizer
    from pina.problem.zoo import Poisson2DSquareProblem
    from pina.solver import PhysicsInformedSingleModelSolver

    class Clock(lightning.Callback):
        def on_train_epoch_end(self, trainer: Any, _: Any) -> None:
            trainer.should_stop = is_up()

    (problem := Poisson2DSquareProblem()).discretise_domain(100, "random")
    kind = getattr(method, "func", method)
    optimizer = TorchOptimizer(kind, **getattr(method, "keywords", {}))
    fitted = PhysicsInformedSingleModelSolver(
        problem, FeedForward(2, 1, layers=[16, 16]), optimizer
    )
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    trainer, is_up = (
        Trainer(fitted, max_epochs=10**6, accelerator="cpu", callbacks=[Clock()], **quiet),
        start_clock(),
    )
    trainer.train()
    return trainer.callback_metrics["train_loss"].item()


def _in_neurodiffeq(method: Method, start_clock: Callable[[], Stop]) -> float:
    from neurodiffeq import conditions, diff, networks, solvers

    net, start = networks.FCNN(1, 1, hidden_units=(16, 16)), conditions.IVP(0.0, 0.0, 1.0)
    solver = solvers.Solver1D(
        lambda u, t: [diff(u, t, 2) + u],
        [start],
        0.0,
        6.0,
        [net],
        optimizer=method(net.parameters()),
    )
    is_up = start_clock()
    while not is_up():
        solver.fit(1, tqdm_file=None)
    return solver.metrics_history["valid_loss"][-1]


class Problem(NamedTuple):
    package: str
    train: Callable[[Method, Callable[[], Stop]], float]
    seconds: float = 4
    unit: str = "loss"
    target: float = 1


PROBLEMS = {
    "DeepXDE, Poisson": Problem("deepxde", partial(_in_deepxde, _poisson)),
    "DeepXDE, Burgers": Problem("deepxde", partial(_in_deepxde, _burgers)),
    "DeepXDE, an inverse problem": Problem("deepxde", partial(_in_deepxde, _inverse)),
    "DeepXDE, a flow with three outputs": Problem("deepxde", partial(_in_deepxde, _flow)),
    "DeepXDE, Poisson, four layers of 50": Problem(
        "deepxde", _wide_net_in_deepxde, 60, "relative L2 error", 100
    ),
    "PINA, Poisson": Problem("pina", _in_pina),
    "neurodiffeq, an oscillator": Problem("neurodiffeq", _in_neurodiffeq),
}


def _clock(budget: float) -> Stop:
    end = time.process_time() + budget
    return lambda: time.process_time() > end


def run(settings: Settings) -> Iterator[Row]:
    peer = partial(
        torch.optim.LBFGS, line_search_fn="strong_wolfe", tolerance_grad=0, tolerance_change=0
    )
    for name, problem in PROBLEMS.items():
        if not find_spec(problem.package):
            print(f"Skipping {name}; install requirements/libraries.txt.")
            continue
        seconds, figures = settings.choose(problem.seconds, 4), []
        for method in (ts.LevenbergMarquardt, peer):
            torch.manual_seed(0)
            with (
                one_thread(),
                contextlib.redirect_stdout(io.StringIO()),
                contextlib.redirect_stderr(io.StringIO()),
            ):
                figures.append(problem.train(method, partial(_clock, seconds)))
        yield Row.lower_wins(
            f"{name}, after {seconds} s",
            "torch.optim.LBFGS",
            *figures,
            problem.unit,
            problem.target,
        )
