"""Convergence plots, and what all plots share. matplotlib is imported only when one is drawn."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import IO, TYPE_CHECKING

from torch import Tensor

from torchsecond.core.options import one_of, plain
from torchsecond.core.result import Record, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Destination = str | PathLike[str] | IO[bytes] | IO[str] | None
"""Where to save a figure: a path or an open file. None does not save it."""

_X_VALUES: dict[str, Callable[[Record], float]] = {
    "iterations": lambda record: record.iteration,
    "evaluations": lambda record: record.evaluations + record.products,
    "seconds": lambda record: record.seconds,
}
# matplotlib's default cycle has ten colours. Each time that they repeat, the line style changes.
_COLOURS_IN_CYCLE = 10
_LINE_STYLES = ("-", "--", ":")
_FIGURE_INCHES = (8, 5)
_DOTS_PER_INCH = 120
_GRID_OPACITY = 0.3


def plot_convergence(
    results: Result | Sequence[Result] | Mapping[str, Result],
    *,
    x: str = "evaluations",
    y: str = "loss",
    minimum: float | Tensor | None = None,
    ax: "Axes | None" = None,
    path: Destination = None,
) -> "Axes":
    """Plot the histories of some runs, on a logarithmic axis where the values allow it.

    Args:
        results: one result, several, or a mapping from labels to results.
        x: "iterations", "evaluations" (a Hessian-vector product counts as one) or "seconds".
        y: "loss" or "grad_norm".
        minimum: plot the loss less this value.
        ax: the axes to draw on; a new figure's if None.
        path: where to save the figure.

    Returns:
        The axes.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> results = {"LBFGS": ts.LBFGS([w]).minimize(lambda: (w - 3).cosh().sum())}
        >>> len(ts.plot_convergence(results, y="grad_norm").lines)
        1
    """
    one_of(*_X_VALUES).check("x", x)
    one_of("loss", "grad_norm").check("y", y)
    if minimum is not None and y != "loss":
        raise ValueError('minimum applies to y="loss" only. Remove it.')
    runs = _labelled(results)
    ax = axes_to_draw_on(ax)

    baseline = 0.0 if minimum is None else float(plain(minimum))
    are_all_nonnegative = True
    for index, (label, result) in enumerate(runs.items()):
        x_values = [_X_VALUES[x](record) for record in result.history]
        y_values = [getattr(record, y) - baseline for record in result.history]
        style = _LINE_STYLES[index // _COLOURS_IN_CYCLE % len(_LINE_STYLES)]
        ax.plot(x_values, y_values, style, label=label)
        if not all(value >= 0 for value in y_values):
            are_all_nonnegative = False
    # A loss may fall below the given minimum by rounding. Such points are left out.
    if are_all_nonnegative or minimum is not None:
        ax.set_yscale("log", nonpositive="mask")

    ax.set(xlabel=_x_label(x, runs), ylabel=_y_label(y, has_minimum=minimum is not None))
    if len(runs) > 1:
        ax.legend(fontsize="small")
    return finish_plot(ax, path)


def axes_to_draw_on(ax: "Axes | None") -> "Axes":
    """The user's axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "A plot needs matplotlib. Install it with `pip install matplotlib`."
        ) from error
    _, new_axes = pyplot.subplots(figsize=_FIGURE_INCHES, layout="constrained")
    return new_axes


def finish_plot(ax: "Axes", path: Destination) -> "Axes":
    """Add a grid, and save the figure if there is a path. Returns the axes."""
    ax.grid(alpha=_GRID_OPACITY)
    if path is not None:
        # `ax.figure` may be a subfigure, which cannot be saved. Its `figure` is the whole one.
        ax.figure.figure.savefig(path, dpi=_DOTS_PER_INCH)
    return ax


def _labelled(results: Result | Sequence[Result] | Mapping[str, Result]) -> Mapping[str, Result]:
    """The results by their labels. Those that have none are numbered from 1."""
    if isinstance(results, Mapping):
        return results
    if isinstance(results, Result):
        results = [results]
    return {f"run {number}": result for number, result in enumerate(results, 1)}


def _x_label(x: str, runs: Mapping[str, Result]) -> str:
    if x == "evaluations" and any(result.products for result in runs.values()):
        return "evaluations and products"
    return x


def _y_label(y: str, has_minimum: bool) -> str:
    if y == "grad_norm":
        return "gradient norm"
    return "loss − minimum" if has_minimum else "loss"
