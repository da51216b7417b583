"""How far Levenberg-Marquardt goes: the Poisson net at three sizes, and past the memory limit. One thread."""

from collections.abc import Iterator
from functools import partial

import torch

import torchsecond as ts
from benchmarks.cases.pinn import trace
from benchmarks.harness import Row, Settings, one_thread, peak_megabytes, seconds
from benchmarks.problems.models import closure_of
from benchmarks.problems.pinns import poisson

# Three hidden layers of these widths have about a thousand, ten thousand and a hundred thousand parameters.
WIDTHS = {"1,000": 21, "10,000": 69, "100,000": 222}
LBFGS, BROYDEN = partial(ts.LBFGS, max_iter=5), partial(ts.BFGS, scaling="ssbroyden")


def _step(build: partial, method: type) -> tuple[float, float]:
    """The seconds of the second step, and the megabytes of the third."""
    torch.manual_seed(0)
    problem = build()
    optimizer = method(problem.net.parameters(), max_iter=1)
    (step := partial(optimizer.step, closure_of(optimizer, problem.loss)))()
    return seconds(step), peak_megabytes(step)


def run(settings: Settings) -> Iterator[Row]:
    with one_thread(settings.device):
        budget = settings.choose(30, 3)
        ours, theirs = (
            trace(poisson, make, budget)[-1][1] for make in (partial(ts.LevenbergMarquardt, memory_limit=0), LBFGS)
        )
        yield Row.lower_wins(f"Poisson after {budget} s, memory_limit=0", "LBFGS", ours, theirs, "relative L2 error", 1)
        for name, width in list(WIDTHS.items())[: settings.choose(3, 1)]:
            build, case, budget = partial(poisson, width, 4600, 400), f"{name} parameters", settings.choose(120, 3)
            for unit, *pair in zip(("s", "MB"), _step(build, ts.LevenbergMarquardt), _step(build, ts.LBFGS)):
                yield Row.lower_wins(f"{case}: a step", "LBFGS", *pair, unit)
            ours = trace(build, ts.LevenbergMarquardt, budget)[-1][1]
            for peer, make in (
                {"LBFGS": LBFGS} | ({'BFGS(scaling="ssbroyden")': BROYDEN} if width < 100 else {})
            ).items():
                yield Row.lower_wins(
                    f"{case}: after {budget} s", peer, ours, trace(build, make, budget)[-1][1], "relative L2 error"
                )
