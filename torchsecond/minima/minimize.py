"""`minimize`: reads the arguments, solves one problem or a batch, and attaches the gradients."""

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.batch.bounds import Bounds
from torchsecond.batch.statuses import CODES, decoded, describe_failures
from torchsecond.core.options import FLAG
from torchsecond.core.result import Status
from torchsecond.minima.choice import Choice, minimiser_for, read_method
from torchsecond.minima.gradients import needs_graph, with_graphs
from torchsecond.minima.inputs import Arguments, read_arguments, read_bounds, read_start
from torchsecond.minima.minimum import Minimum
from torchsecond.minima.probe import LossFunction, Traits, probe
from torchsecond.minima.problems import Function, Problems, Spent
from torchsecond.minima.single import objective_of, solve_one, with_l1_as_bounds
from torchsecond.minima.verdict import REMEDIES
from torchsecond.objective.modes import own_modes
from torchsecond.objective.parameters import as_real, working_dtype

# f is tried on about this many of a batch's problems, in case the first have faulty data.
_MOST_PROBES = 16


class _Task(NamedTuple):
    """The inputs, checked. `start` and `bounds` have the shape of `x0`."""

    f: LossFunction
    start: Tensor
    bounds: Bounds | None
    arguments: Arguments
    traits: Traits


def minimize(
    f: Callable[..., object],
    x0: object,
    args: object = (),
    method: object = None,
    *,
    lower: object = None,
    upper: object = None,
    bounds: object = None,
    batched: bool = False,
    max_iter: int | None = None,
    progress: bool = False,
    **options: object,
) -> Minimum:
    """Minimise `f(x, *args)` from `x0`, for one problem or for many independent ones.

    If an argument, a bound or a tensor that f uses requires a gradient, the minimum and its loss
    are differentiable in it. A problem that does not converge gets a warning, and passes no
    gradient.

    Args:
        f: gives one problem's loss, in torch operations.
        x0: the start, of any shape. It is never changed. An array or a list becomes float64.
        args: passed on to f. Arrays and lists of numbers become tensors like `x0`.
        method: an optimizer of this package, its name, a `functools.partial` of one, or SciPy's
            name for it. By default `LBFGS`. A batch takes `BFGS`, `LBFGS` or `Newton`, and by
            default `BFGS` up to 100 variables.
        lower, upper: bounds that broadcast to `x0`.
        bounds: the same as in SciPy: a (lower, upper) pair for each variable, or a `Bounds`.
        batched: the first dimension of `x0`, and of each tensor in `args`, counts the problems.
        max_iter: by default 10,000, and in a batch 1,000 for each problem.
        progress: show a progress bar.
        options: the method's own.

    Example:
        >>> centres = torch.tensor([[1.0], [2.0], [3.0]])
        >>> x0 = torch.zeros(3, 1)
        >>> found = ts.minimize(lambda x, c: (x - c).cosh(), x0, (centres,), batched=True)
        >>> found.x.round(decimals=4).flatten().tolist()
        [1.0, 2.0, 3.0]
    """
    if not callable(f):
        raise TypeError("minimize takes the function f first and the start x0 second.")
    FLAG.check("batched", batched)
    if max_iter is not None:
        options["max_iter"] = max_iter
    choice = read_method(method, options)
    # A partial may hold bounds too.
    methods_lower = choice.options.pop("lower", None)
    methods_upper = choice.options.pop("upper", None)
    lower = methods_lower if lower is None else lower
    upper = methods_upper if upper is None else upper

    allows_graph = torch.is_grad_enabled()
    with own_modes(), torch.enable_grad():
        start = read_start(x0, batched)
        sides = read_bounds(lower, upper, bounds, start, batched)
        task = _read_task(f, start, args, sides, batched)
        solve = _minimize_batch if batched else _minimize_one
        minimum = solve(task, choice, progress, allows_graph)
    if not minimum.converged.all():
        note = " What has not converged passes no gradient." if minimum.x.requires_grad else ""
        warnings.warn(minimum.message + note, stacklevel=2)
    return minimum


def _read_task(
    f: LossFunction, start: Tensor, args: object, bounds: Bounds | None, batched: bool
) -> _Task:
    """Move the start into the bounds, convert `args`, and call f to learn its traits."""
    if bounds is not None:
        start = bounds.clamp(start).detach()
    arguments = read_arguments(args, start, batched, keep_integers=False)
    try:
        traits = probe(f, _first_calls(start, arguments, batched))
    except (IndexError, RuntimeError):
        # f may take an array of whole numbers as indices or classes.
        with_integers = read_arguments(args, start, batched, keep_integers=True)
        if all(
            old.dtype is new.dtype for old, new in zip(arguments.tensors, with_integers.tensors)
        ):
            raise
        arguments = with_integers
        traits = probe(f, _first_calls(start, arguments, batched))
    if traits is None:  # The start is invalid, which the solver will report.
        traits = Traits(0, torch.finfo(start.dtype).eps, has_custom_function=False)
    return _Task(f, start, bounds, arguments, traits)


def _first_calls(
    start: Tensor, arguments: Arguments, batched: bool
) -> Iterator[tuple[Tensor, tuple[object, ...]]]:
    """The x and `args` of a few evenly spaced problems, for `probe`."""
    if not batched:
        yield start, arguments.layout.filled(arguments.tensors)
        return
    for row in range(0, len(start), max(len(start) // _MOST_PROBES, 1)):
        yield start[row], arguments.layout.filled([tensor[row] for tensor in arguments.tensors])


def _as_problems(task: _Task) -> Problems:
    """For a task whose tensors have a row for each problem."""
    start = task.start

    def flat(tensor: Tensor) -> Tensor:
        # The added dimension lets a scalar variable be flattened too.
        return as_real(tensor)[..., None].flatten(1).to(working_dtype(start.dtype))

    function = Function(task.f, start.shape[1:], start.dtype, task.arguments.layout, task.traits)
    bounds = None if task.bounds is None else Bounds(*map(flat, task.bounds))
    zeros = torch.zeros(len(start), dtype=torch.long, device=start.device)
    x = flat(start)
    return Problems(function, x, bounds, task.arguments.tensors, Spent(zeros, zeros), peak=x.abs())


def _minimize_batch(task: _Task, choice: Choice, progress: bool, allows_graph: bool) -> Minimum:
    """By the loop over a batch. `allows_graph` says that the caller had gradients enabled."""
    if task.start.dtype.to_real().itemsize < torch.float32.itemsize:
        raise ValueError(
            f"With batched=True, x0 must be float32 or float64, not {task.start.dtype}."
        )
    problems = _as_problems(task)
    minimiser = minimiser_for(choice, problems.start)
    if len(task.start) == 0:
        empty = problems.spent.iterations
        return Minimum(
            x=task.start,
            loss=problems.start[:, 0],
            converged=empty == 0,
            iterations=empty,
            status=decoded(empty),
            message="There are no problems.",
        )
    with torch.no_grad():
        (x, losses, _), iterations, codes = minimiser.solve(problems.detached(), progress)

    converged = codes == CODES[Status.CONVERGED]
    if allows_graph and needs_graph(problems, x):
        x, losses = with_graphs(problems, x, losses, converged)
    message = describe_failures(codes, REMEDIES, "problem") or f"All {len(x):,} problems converged."
    return Minimum(
        problems.function.shaped(x), losses, converged, iterations, decoded(codes), message
    )


def _minimize_one(task: _Task, choice: Choice, progress: bool, allows_graph: bool) -> Minimum:
    """By an optimizer. For its gradient, the minimum is then treated as a batch of one."""
    objective = objective_of(task.f, choice)
    tensors, layout = task.arguments
    args = layout.filled([tensor.detach() for tensor in tensors])
    x, result = solve_one(task.f, task.start, args, task.bounds, choice, progress)
    loss = torch.full((), result.loss, dtype=working_dtype(x.dtype), device=x.device)
    converged = torch.full((), result.converged, device=x.device)

    if allows_graph:
        bounds = with_l1_as_bounds(task.bounds, x, choice)
        bounds = None if bounds is None else Bounds(*(side[None] for side in bounds))
        # The arguments stay outside the batch, as a sparse one cannot be given a row.
        graph_args = layout.filled(tensors)
        no_arguments = read_arguments((), x, batched=False, keep_integers=False)
        own = _Task(lambda x: objective(x, *graph_args), x[None], bounds, no_arguments, task.traits)
        batch_of_one = _as_problems(own)
        if needs_graph(batch_of_one, batch_of_one.start):
            minima, losses = with_graphs(
                batch_of_one, batch_of_one.start, loss[None], converged[None]
            )
            x = batch_of_one.function.shaped(minima[0])
            loss = losses[0]
    iterations = torch.full((), result.iterations, device=x.device)
    return Minimum(x, loss, converged, iterations, result.status, result.message)
