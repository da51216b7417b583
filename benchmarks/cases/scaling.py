"""How time and peak memory grow with ten times the rows or parameters, against the theory."""

from collections.abc import Callable, Iterator
from functools import partial

import torchsecond as ts
from benchmarks.harness import Row, Settings, peak_megabytes, seconds
from benchmarks.problems.models import Surface, closure_of, correlated_logistic

# The method, its options, the rows, the width, the width that gives ten times the parameters, and
# the factors by which time and memory should then grow. With ten times the rows, both should grow
# tenfold.
NETS = [
    ("LBFGS", {"history_size": 10, "max_iter": 12}, 500, 316, 1000, 10, 10),
    ("HessianFree", {"max_cg_iter": 2}, 500, 316, 1000, 10, 10),
    ("BFGS", {"max_iter": 5}, 500, 20, 68, 100, 100),
    ("Newton", {}, 200, 10, 35, 100, 100),
    ("LevenbergMarquardt", {}, 2000, 10, 35, 100, 100),
    ("LevenbergMarquardt", {}, 200, 100, 320, 10, 10),
]


def _measure(
    prepare: Callable[[], Callable[[], object]], numpy_too: bool = False
) -> tuple[float, float]:
    return min(seconds(prepare()) for _ in range(3)), peak_megabytes(prepare(), numpy_too)


def _rows(
    case: str, small: tuple[float, float], large: tuple[float, float], needs: tuple[int, int]
) -> Iterator[Row]:
    for what, before, after, need in zip(("time", "peak memory"), small, large, needs):
        yield Row.lower_wins(case, "the method's need", after / before, need, f"× {what}")


def run(settings: Settings) -> Iterator[Row]:
    def net(name: str, options: dict[str, int], rows: int, width: int) -> Callable[[], object]:
        problem = Surface(width, rows, settings.device)
        optimizer = getattr(ts, name)(problem.params, **options)
        return partial(optimizer.step, closure_of(optimizer, problem))

    for name, options, rows, width, wider, *needs in NETS[:: settings.choose(1, 4)]:
        base, taller, broader = (
            _measure(partial(net, name, options, *size))
            for size in ((rows, width), (10 * rows, width), (rows, wider))
        )
        case, size = f"{name} from {rows:,} rows and width {width}", width * width
        # With fewer rows than parameters, Levenberg-Marquardt factors a matrix of rows × rows.
        by_rows = (1000, 100) if name == "LevenbergMarquardt" and rows < size else (10, 10)
        yield from _rows(f"{case}: 10× rows", base, taller, by_rows)
        yield from _rows(f"{case}: 10× parameters", base, broader, tuple(needs))

    def glm(rows: int, columns: int) -> tuple[float, float]:
        X, y = (part.to(settings.device) for part in correlated_logistic(rows, columns))
        return _measure(lambda: partial(ts.fit_glm, X, y, "binomial", l2=1), numpy_too=True)

    base = glm(rows := settings.choose(20_000, 6_000), 50)
    yield from _rows(f"fit_glm from {rows:,} × 50: 10× rows", base, glm(10 * rows, 50), (10, 10))
    yield from _rows(f"fit_glm from {rows:,} × 50: 10× parameters", base, glm(rows, 500), (100, 10))
