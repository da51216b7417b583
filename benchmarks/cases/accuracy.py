"""Problems solved and evaluations used, against SciPy at tight tolerances. Always on the CPU."""

import math
import warnings
from collections.abc import Iterator
from statistics import mean, median

import scipy.optimize
import torch

import torchsecond as ts
from benchmarks.harness import Row, Settings
from benchmarks.problems.mgh import PROBLEMS
from benchmarks.problems.reference import NIST_MODELS, correct_digits, read_nist
from benchmarks.problems.tracing import PEERS, evaluation_ratio, trace_ours, trace_scipy


def _classic_problems(settings: Settings) -> Iterator[Row]:
    problems = list(PROBLEMS.values())[:: settings.choose(1, 9)]
    for name, peer in PEERS.items():
        ours = [trace_ours(getattr(ts, name), problem.loss, problem.start) for problem in problems]
        counts_calls = name not in ("Newton", "HessianFree")
        # Where only success is counted, SciPy is spared the thousands of Hessians that may follow it.
        theirs = [
            trace_scipy(peer, p.loss, p.start, -math.inf if counts_calls else p.goal)
            for p in problems
        ]
        solved = [
            sum(p.is_solved(loss) for p, (loss, _) in zip(problems, runs))
            for runs in (ours, theirs)
        ]
        case = f"{name}, {len(problems)} Moré-Garbow-Hillstrom problems"
        yield Row.higher_wins(case, f"SciPy {peer}", *solved, "solved", 1)
        if counts_calls:
            share = median(
                evaluation_ratio(mine, other) for (_, mine), (_, other) in zip(ours, theirs)
            )
            yield Row.lower_wins(case, f"SciPy {peer}", share, 1, "median share of evaluations", 1)


def _nist_digits(path, start: int) -> tuple[float, float]:
    problem = read_nist(path)

    def residuals(b: torch.Tensor) -> torch.Tensor:
        return NIST_MODELS[path.stem](b, *problem.x) - problem.y

    b = problem.starts[start].clone().requires_grad_()
    ts.LevenbergMarquardt([b]).minimize(lambda: residuals(b).square().sum())
    with warnings.catch_warnings(action="ignore"):
        found = scipy.optimize.least_squares(
            lambda b: residuals(torch.tensor(b)).numpy(),
            problem.starts[start].numpy(),
            lambda b: torch.func.jacfwd(residuals)(torch.tensor(b)).numpy(),
            max_nfev=10_000,
            **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15),
        )
    return correct_digits(b, problem.values), correct_digits(found.x, problem.values)


def run(settings: Settings) -> Iterator[Row]:
    yield from _classic_problems(settings)
    if folder := settings.reference("nist"):
        names = sorted(NIST_MODELS)[settings.choose(slice(None), slice(1, None, 9))]
        ours, theirs = zip(
            *(_nist_digits(folder / f"{name}.dat", start) for name in names for start in (0, 1))
        )
        case, peer = f"LevenbergMarquardt, {len(ours)} NIST fits", "SciPy least_squares"
        yield Row.higher_wins(
            case, peer, *(sum(d >= 6 for d in side) for side in (ours, theirs)), "to 6 digits", 1
        )
        yield Row.higher_wins(case, peer, mean(ours), mean(theirs), "mean digits")
