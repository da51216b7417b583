"""Convergence plots. matplotlib is imported only when one is drawn."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING

from torch import Tensor

from torchsecond.core.options import one_of, plain
from torchsecond.core.result import Record, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_X_VALUES = {
    "iterations": lambda record: record.iteration,
    "evaluations": lambda record: record.evaluations + record.products,
    "seconds": lambda record: record.seconds,
}
_LINE_STYLES = ("-", "--", ":")


def plot_convergence(
    results: Result | Sequence[Result] | Mapping[str, Result],
    *,
    x: str = "evaluations",
    y: str = "loss",
    minimum: float | Tensor | None = None,
    ax: "Axes | None" = None,
    path: str | PathLike[str] | None = None,
) -> "Axes":
    """Plot the histories of some runs, on a logarithmic axis where the values allow it.

    Args:
        results: one result, several, or a mapping from labels to results.
        x: "iterations", "evaluations" (a Hessian-vector product counts as one) or "seconds".
        y: "loss" or "grad_norm".
        minimum: plot the loss less this value.
        ax: the axes to draw on; a new figure's if None.
        path: where to save the figure.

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
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "plot_convergence needs matplotlib. Install it with `pip install matplotlib`."
        ) from error
    if not isinstance(results, Mapping):
        listed = [results] if isinstance(results, Result) else results
        results = {f"run {number}": result for number, result in enumerate(listed, 1)}
    if ax is None:
        _, ax = pyplot.subplots(figsize=(8, 5), layout="constrained")

    floor = 0.0 if minimum is None else float(plain(minimum))

    def height(record: Record) -> float:
        return getattr(record, y) - floor

    for index, (label, result) in enumerate(results.items()):
        style = _LINE_STYLES[index // 10 % len(_LINE_STYLES)]
        ax.plot(
            [*map(_X_VALUES[x], result.history)], [*map(height, result.history)], style, label=label
        )
    if minimum is not None or all(
        height(record) >= 0 for result in results.values() for record in result.history
    ):
        ax.set_yscale("log", nonpositive="mask")
    ax.set(
        xlabel="evaluations and products"
        if x == "evaluations" and any(r.products for r in results.values())
        else x,
        ylabel="gradient norm"
        if y == "grad_norm"
        else "loss"
        if minimum is None
        else "loss − minimum",
    )
    ax.grid(alpha=0.3)
    if len(results) > 1:
        ax.legend(fontsize="small")
    if path is not None:
        ax.figure.figure.savefig(path, dpi=120)
    return ax
