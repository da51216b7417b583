"""L-BFGS against torch.optim, torchzero and pytorch-minimize."""

from collections.abc import Callable, Iterator
from functools import partial

import torchmin
import torchzero as tz

import torchsecond as ts
from benchmarks.harness import Row, Settings, peak_megabytes, race, seconds
from benchmarks.problems.models import Surface, closure_of, flattened, torch_lbfgs

TORCH = "torch.optim.LBFGS"


def _prepared(
    library: str, problem: Surface, history: int, iterations: int
) -> Callable[[], object]:
    def loss():
        return (
            1e6 * problem()
        )  # The peers' absolute thresholds would otherwise cut their work short.

    if library == "pytorch-minimize":
        options = {"history_size": history, "gtol": 0, "xtol": 0, "gtd_tol": 0}
        of_flat, start = flattened(lambda *weights: 1e6 * problem.at(*weights), problem.params)

        def solve() -> None:
            if (
                torchmin.minimize(
                    of_flat, start, "l-bfgs", max_iter=iterations, options=options
                ).nit
                < iterations
            ):
                raise RuntimeError(
                    "pytorch-minimize stopped early, so its time per iteration would be false."
                )

        return solve
    if library == "torchzero":
        optimizer = tz.Optimizer(problem.params, tz.m.LBFGS(history), tz.m.StrongWolfe())
        return lambda: [optimizer.step(closure_of(optimizer, loss)) for _ in range(iterations)]
    make = torch_lbfgs if library == TORCH else ts.LBFGS
    optimizer = make(problem.params, max_iter=iterations, history_size=history)
    return partial(optimizer.step, closure_of(optimizer, loss))


def _compare(
    settings: Settings, width: int, history: int, iterations: int, peers: list[str], target: float
):
    def prepared(library: str) -> Callable[[], object]:
        return _prepared(library, Surface(width, 256, settings.device), history, iterations)

    def timer(library: str) -> Callable[[], float]:
        return lambda: seconds(prepared(library)) / iterations

    case, large = f"LBFGS iteration, 2-{width}-{width}-1 net, history {history}", width > 100
    rounds = settings.choose(1 if large and history > 10 else 3 if large else 11, 1)
    timers = {peer: timer(peer) for peer in peers}
    yield from race(
        case, timer("ours"), timers, rounds, {TORCH: target}, warm_up=history == 10 or not large
    )
    if large:
        yield Row.lower_wins(
            case, TORCH, *(peak_megabytes(prepared(name)) for name in ("ours", TORCH)), "MB", 1
        )


def run(settings: Settings) -> Iterator[Row]:
    for history, target in ((10, 1.15), (100, 2)):
        peers = [TORCH, "pytorch-minimize", *["torchzero"] * (history == 10)]
        yield from _compare(settings, 32, history, settings.choose(300, 150), peers, target)
    for history in settings.choose((10, 100), (10,)):
        yield from _compare(settings, 1000, history, history + 10, [TORCH], 1)
