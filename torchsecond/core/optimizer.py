"""The base of every optimizer: `step`, `minimize`, and the hooks that a method fills in."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchsecond.core.edited_options import follow_edits
from torchsecond.core.loop import Callback, Loop
from torchsecond.core.method import Outcome, Run
from torchsecond.core.options import COMMON_DEFAULTS, COMMON_RULES, Params, PlainOptions, plain
from torchsecond.core.result import Record, Result, Status
from torchsecond.core.spanning import SpanningState
from torchsecond.core.state import StatefulOptimizer
from torchsecond.core.stopping.progress import Progress
from torchsecond.objective.closure import Closure, ClosureRules, GradientOnFrozen, Recording
from torchsecond.objective.objective import Objective
from torchsecond.objective.parameters import FlatParameters
from torchsecond.objective.point import Point
from torchsecond.objective.ranks import Ranks
from torchsecond.objective.traits import ClosureTraits
from torchsecond.search.step import Memory

# If `minimize` is given no budget, this ends a run that never converges, as a net's seldom does.
_DEFAULT_MINIMIZE_MAX_ITER = 10_000


class Optimizer(StatefulOptimizer):
    """A method defines `_advance`, and describes its options by the settings of `CheckedGroups`.

    It may also override the four hooks after `_advance`.
    """

    _never_rises: ClassVar[bool] = False
    """Whether the method promises that the loss never rises, not even by rounding error."""
    _how_to_resume: str = "Call again to carry on"
    """The advice in the message of a run that can go on. A function that hides the optimizer from
    its user sets its own."""
    _methods: ClassVar[dict[str, Any]] = {}
    """The public optimizer classes, by name. Each is added when it is defined."""

    def __init_subclass__(cls) -> None:
        cls._register_options()
        # A user's subclass keeps its method's name, and so can load that method's checkpoints.
        extends_a_method = issubclass(cls, tuple(Optimizer._methods.values()))
        if "_name" not in vars(cls) and not extends_a_method:
            cls._name = cls.__name__
        if cls.__module__.startswith("torchsecond.methods."):
            Optimizer._methods[cls._name] = cls

    def __init__(
        self,
        params: Params,
        options: dict[str, Any],
        common: Mapping[str, Any],
        function: object = None,
    ) -> None:
        """Set the defaults, and check the groups.

        Args:
            params: tensors or groups, as for any torch optimizer.
            options: the values of the options that the method's constructor names.
            common: the other keywords that the user gave. An unknown one is an error.
            function: the user's preconditioner or the like. It is kept out of the groups, as a
                state_dict cannot hold it.
        """
        defaults = dict.fromkeys(self._rules) | COMMON_DEFAULTS | options
        unknown = sorted(common.keys() - defaults.keys() - {"process_group"})
        if unknown:
            raise ValueError(
                f"{self._name} has no option {unknown[0]}. Its options are {', '.join(defaults)}."
            )
        defaults.update(common)
        self._ranks = Ranks(defaults.pop("process_group", None))
        self._function = function
        self._traits = ClosureTraits()
        self.result: Result | None = None
        self._built = False
        # Not super(): LBFGS also derives from torch's LBFGS, whose constructor differs.
        torch.optim.Optimizer.__init__(self, params, defaults)
        self._built = True

    def _advance(self, run: Run, point: Point) -> Outcome:
        """Find one step from `point`, or return None if there is none."""
        raise NotImplementedError

    def _negative_curvature(self, run: Run, point: Point) -> Tensor | None:
        """(n,). A direction of negative curvature at a stationary point, if the method sees one."""
        return None

    def _decrease_in_model(self, run: Run, point: Point) -> float:
        """The decrease in the loss that the method's own quadratic model predicts.

        The convergence test asks for it where the Hessian is not known to be positive definite. A
        Gauss-Newton matrix can resolve a narrow valley that the Hessian loses to rounding.
        """
        return 0.0

    def _recording(self, options: Mapping[str, Any], memory: Memory) -> Recording | None:
        """How to keep the graph of each closure call, or None if the method needs no graph."""
        return None

    def _closure_rules(self, options: Mapping[str, Any]) -> ClosureRules:
        """What the method asks of the closure, and what it allows."""
        return ClosureRules()

    # A step branches on values throughout, so torch.compile would gain nothing by tracing it.
    @torch._disable_dynamo
    def step(self, closure: Closure | None = None) -> Any:
        """Run up to `max_iter` iterations, and return the closure's first loss.

        Example:
            >>> w = torch.zeros(2, requires_grad=True)
            >>> ts.LBFGS([w]).step(lambda: (w - 3).square().sum()).item()
            18.0
        """
        options = self.param_groups[0]
        result, first_loss = self._iterate(
            closure, options["max_iter"], options["max_eval"], None, is_step=True
        )
        if result.status is Status.SEARCH_FAILED:
            # A training loop seldom reads the status, so this one is also a warning.
            self._traits.has_shown_fault = True
            self._traits.warn_once("search failed", result.message)
        return first_loss

    # Some trainers pass a closure only if the signature requires one. The real default of None is
    # there so that a missing closure gets a clear error.
    step.__signature__ = inspect.signature(lambda self, closure: None)  # type: ignore[attr-defined]

    @torch._disable_dynamo
    def minimize(
        self,
        closure: Closure | None = None,
        *,
        max_iter: int | None = None,
        max_eval: int | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Result:
        """Run to convergence.

        Args:
            closure: returns the loss.
            max_iter: the most iterations. If None, it is 10,000; or, if `max_eval` is given here,
                only that limits the run.
            max_eval: the most closure calls. If None, it is the optimizer's `max_eval`.
            callback: is called after each iteration with its `Record`, while the parameters are at
                the accepted point. It stops the run by returning True or raising StopIteration.
            progress: show a progress bar.

        Example:
            >>> w = torch.zeros(2, requires_grad=True)
            >>> ts.LBFGS([w]).minimize(lambda: (w - 3).cosh().sum(), max_iter=1).status
            <Status.MAX_ITER: 'max_iter'>
        """
        COMMON_RULES["max_iter"].or_none().check("max_iter", max_iter)
        COMMON_RULES["max_eval"].or_none().check("max_eval", max_eval)
        if max_iter is not None:
            iteration_limit = max_iter
        elif max_eval is not None:
            iteration_limit = max_eval  # Each iteration takes a closure call, so this never binds.
        else:
            iteration_limit = _DEFAULT_MINIMIZE_MAX_ITER
        if max_eval is None:
            max_eval = self.param_groups[0]["max_eval"]

        with ExitStack() as stack:
            if progress:
                bar = stack.enter_context(tqdm(total=max_iter, desc=self._name))
                callback = _with_progress_bar(bar, callback)
            result, _ = self._iterate(closure, iteration_limit, max_eval, callback, is_step=False)
        return result

    def _iterate(
        self,
        closure: Closure | None,
        max_iter: int,
        max_eval: int | None,
        callback: Callback | None,
        is_step: bool,
    ) -> tuple[Result, Any]:
        """Run the loop. Returns its result, and what the closure returned at its first call."""
        try:
            with self._running(closure, plain(max_eval)) as loop:
                self.result = loop.iterate(plain(max_iter), callback, is_step)
            return self.result, loop.objective.first_loss
        except GradientOnFrozen as error:
            # The closure writes `.grad` by hand for tensors that require no gradient. Start the
            # call again, with those tensors among the parameters.
            self._count_as_trainable(error.positions)
        return self._iterate(closure, max_iter, max_eval, callback, is_step)

    @contextmanager
    def _running(self, closure: Closure | None, max_eval: int | None) -> Iterator[Loop]:
        """Set up one call's loop, and save its progress however the block ends.

        Within the block, autocast and TF32 are off, and an exception reaches all ranks.
        """
        with self._ranks.together(self._all_parameters()):
            loop, state = self._prepare(closure, max_eval)
            self.result = None
            with loop.objective.callers_precision.set_aside():
                try:
                    yield loop
                finally:
                    state.progress = vars(loop.progress)

    def _prepare(self, closure: Closure | None, max_eval: int | None) -> tuple[Loop, SpanningState]:
        """Check the closure and the options. Returns a new loop, and the spanning state it uses."""
        if closure is None or not callable(closure):
            raise TypeError(
                f"{self._name} needs a closure that returns the loss, as it evaluates it several "
                "times: call step(closure). GradScaler.step() cannot pass one; use autocast with "
                "bfloat16 and no scaler."
            )
        self._check_changed_groups()
        state = self._spanning_state()
        parameters = FlatParameters(self.param_groups, state.by_hand)
        options = PlainOptions(self.param_groups[0])
        self._check_size(parameters.size, parameters.dtype.itemsize)
        self._adapt_state(state, parameters)
        follow_edits(state, self.param_groups, self._rules)
        memory = Memory(state.curvature, state.of_objective, state.of_optimizer)
        objective = Objective(
            closure,
            parameters,
            ranks=self._ranks,
            traits=self._traits,
            max_eval=max_eval,
            recording=self._recording(options, memory),
            rules=self._closure_rules(options),
            maximize=self._maximizes(),
        )
        loop = Loop(self, Run(objective, options, memory), Progress(**state.progress))
        return loop, state

    def _maximizes(self) -> bool:
        """The `maximize` option, or False for a method that lacks it. All groups must agree."""
        settings = {group.get("maximize", False) for group in self.param_groups}
        if len(settings) > 1:
            raise ValueError(
                "A run to convergence has one loss, so maximize must agree across groups. "
                "Use step()."
            )
        return settings.pop()


def _with_progress_bar(bar: tqdm, callback: Callback | None) -> Callback:
    """A callback that advances the bar, and then calls the user's."""

    def show(record: Record) -> object:
        bar.set_postfix(
            loss=f"{record.loss:.6g}", grad_norm=f"{record.grad_norm:.2e}", refresh=False
        )
        bar.update()
        return callback is not None and callback(record)

    return show
