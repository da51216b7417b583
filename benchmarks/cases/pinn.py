"""The error of a physics-informed net after equal time."""

from collections.abc import Iterator
from functools import partial

from matplotlib import pyplot

import torchsecond as ts
from benchmarks.harness import Row, Settings, now
from benchmarks.problems.models import Poisson, closure_of, torch_lbfgs

TORCH = "torch.optim.LBFGS"
# Each with the factor on its loss: torch's stalls on the loss as it is.
ENTRANTS = {
    TORCH: (partial(torch_lbfgs, max_iter=25), 1e6),
    "LevenbergMarquardt": (partial(ts.LevenbergMarquardt, max_iter=3), 1),
    'BFGS(scaling="ssbroyden")': (partial(ts.BFGS, scaling="ssbroyden", max_iter=25), 1),
}


def _trace(name: str, device: str, budget: float) -> list[tuple[float, float]]:
    """Seconds and errors within the budget. Measuring the error is off the clock."""
    (make, factor), problem = ENTRANTS[name], Poisson(device)
    optimizer, spent, trace = make(problem.params), 0.0, []
    while spent <= budget:
        trace.append((spent, problem.error()))
        began = now()
        optimizer.step(closure_of(optimizer, lambda: factor * problem()))
        spent += now() - began
    return trace


def run(settings: Settings) -> Iterator[Row]:
    budget = settings.choose(30, 3)
    for name in ENTRANTS:
        _trace(name, settings.device, 0)
    traces = {name: _trace(name, settings.device, budget) for name in ENTRANTS}
    figure, axes = pyplot.subplots(figsize=(7, 4), layout="constrained")
    for name, trace in traces.items():
        axes.semilogy(*zip(*trace), label=name)
        if name != TORCH:
            case = f"Poisson PINN after {budget} s, {name}"
            yield Row.lower_wins(case, TORCH, trace[-1][1], traces[TORCH][-1][1], "relative L2 error", 100)
    axes.set(xlabel="seconds", ylabel="relative L2 error", title="A 2-D Poisson PINN: one closure, three optimizers")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(settings.output / "pinn.png", dpi=110)
