"""The base of every optimizer."""

import inspect
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchsecond.core import checkpoint, migrations
from torchsecond.core.edited_options import follow_edits
from torchsecond.core.groups import CheckedGroups
from torchsecond.core.loop import Callback, Loop, Outcome, Run
from torchsecond.core.options import (
    COMMON_DEFAULTS,
    COMMON_RULES,
    Params,
    PlainOptions,
    plain,
)
from torchsecond.core.result import Record, Result, Status
from torchsecond.core.stopping.progress import Progress
from torchsecond.objective.closure import Closure, ClosureRules, GradientOnFrozen, Recording
from torchsecond.objective.objective import Objective
from torchsecond.objective.parameters import FlatParameters
from torchsecond.objective.point import Point
from torchsecond.objective.ranks import Ranks
from torchsecond.objective.traits import ClosureTraits
from torchsecond.search.step import Memory

_MINIMIZE_MAX_ITER = 10_000


class Optimizer(CheckedGroups):
    """State, checkpoints and the two entry points. A method adds `_advance`, and the class settings below."""

    _never_rises: ClassVar[bool] = False
    """Whether even a rise within rounding is refused."""
    _methods: ClassVar[dict[str, Any]] = {}
    """The public optimizers, by name."""

    def __init_subclass__(cls) -> None:
        CheckedGroups._known_options |= frozenset(cls._rules)
        # A user's subclass keeps its method's name, and so can load that method's checkpoints.
        if "_name" not in vars(cls) and not issubclass(cls, tuple(Optimizer._methods.values())):
            cls._name = cls.__name__
        if cls.__module__.startswith("torchsecond.methods."):
            Optimizer._methods[cls._name] = cls

    def __init__(
        self,
        params: Params,
        options: dict[str, Any],
        common: Mapping[str, Any],
        function: Any = None,
    ) -> None:
        """`function` is a user's preconditioner or the like, which a state_dict cannot hold."""
        defaults = dict.fromkeys(self._rules) | COMMON_DEFAULTS | options
        if unknown := sorted(common.keys() - defaults.keys() - {"process_group"}):
            raise ValueError(
                f"{self._name} has no option {unknown[0]}. Its options are {', '.join(defaults)}."
            )
        defaults.update(common)
        self._ranks = Ranks(defaults.pop("process_group", None))
        self._function = function
        self._traits = ClosureTraits()
        self.result: Result | None = None
        self._built = False
        # Not super(): LBFGS also derives from torch's LBFGS, whose constructor takes other arguments.
        torch.optim.Optimizer.__init__(self, params, defaults)
        self._built = True

    def _advance(self, run: Run, point: Point) -> Outcome:
        """Take one step from `point`."""
        raise NotImplementedError

    def _negative_curvature(self, run: Run, point: Point) -> Tensor | None:
        """A way down from a stationary point, for methods that can see one."""
        return None

    def _gain_in_model(self, run: Run, point: Point) -> float:
        """What the method's own curvature says is left to gain, where that may see farther than the Hessian."""
        return 0.0

    def _recording(self, options: Mapping[str, Any], memory: Memory) -> Recording | None:
        """What to keep of each closure call, for methods that need its graph."""
        return None

    def _closure_rules(self, options: Mapping[str, Any]) -> ClosureRules:
        return ClosureRules()

    # Under torch.compile the step runs as written. It branches on values throughout, so tracing it gains nothing.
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
        if result.status is Status.SEARCH_FAILED:  # A loop of steps never reads the status.
            self._traits.has_shown_fault = True
            self._traits.warn_once("search failed", result.message)
        return first_loss

    # Some trainers pass a closure only if this says that one is required. The default is there to explain its absence.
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
            max_iter: the most iterations: 10,000 if None, or no limit of its own if `max_eval` is given.
            max_eval: the most closure calls; the optimizer's `max_eval` if None.
            callback: called with the latest history record after each iteration, with the parameters at
                the accepted point. It stops the run by returning True or raising StopIteration.
            progress: show a progress bar.

        Example:
            >>> w = torch.zeros(2, requires_grad=True)
            >>> ts.LBFGS([w]).minimize(lambda: (w - 3).cosh().sum(), max_iter=1).status
            <Status.MAX_ITER: 'max_iter'>
        """
        for name, budget in (("max_iter", max_iter), ("max_eval", max_eval)):
            COMMON_RULES[name].or_none().check(name, budget)
        iterations = max_iter if max_iter is not None else max_eval or _MINIMIZE_MAX_ITER
        with ExitStack() as stack:
            if progress:
                callback = _showing(
                    stack.enter_context(tqdm(total=max_iter, desc=self._name)), callback
                )
            max_eval = max_eval or self.param_groups[0]["max_eval"]
            result, _ = self._iterate(closure, iterations, max_eval, callback, is_step=False)
        return result

    def _iterate(
        self,
        closure: Closure | None,
        max_iter: int,
        max_eval: int | None,
        callback: Callback | None,
        is_step: bool,
    ) -> tuple[Result, Any]:
        """The result, and the closure's first loss."""
        try:
            with self._running(closure, plain(max_eval)) as loop:
                self.result = loop.iterate(plain(max_iter), callback, is_step)
            return self.result, loop.objective.first_loss
        except GradientOnFrozen as found:
            self._spanning_state()["by_hand"] = [
                *self._spanning_state().get("by_hand", ()),
                *found.positions,
            ]
        return self._iterate(closure, max_iter, max_eval, callback, is_step)

    @contextmanager
    def _running(self, closure: Closure | None, max_eval: int | None) -> Iterator[Loop]:
        with self._ranks.together(self._all_parameters()):
            loop, state = self._prepare(closure, max_eval)
            self.result = None
            with loop.objective.callers_precision.set_aside():
                try:
                    yield loop
                finally:
                    state["progress"] = vars(loop.progress)

    def _prepare(
        self, closure: Closure | None, max_eval: int | None
    ) -> tuple[Loop, dict[str, Any]]:
        if closure is None or not callable(closure):
            raise TypeError(
                f"{self._name} needs a closure that returns the loss, as it evaluates it several times: call "
                "step(closure). GradScaler.step() cannot pass one; use autocast with bfloat16 and no scaler."
            )
        self._check_changed_groups()
        parameters = self._flat_parameters()
        options = PlainOptions(self.param_groups[0])
        self._check_size(parameters.size, parameters.dtype.itemsize)
        state = self._state_for(parameters)
        follow_edits(state, self.param_groups, self._rules)
        memory = Memory(state["curvature"], state["of_objective"], state["of_optimizer"])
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
        return Loop(self, Run(objective, options, memory), Progress(**state["progress"])), state

    def _maximizes(self) -> bool:
        if len(signs := {group.get("maximize", False) for group in self.param_groups}) > 1:
            raise ValueError(
                "A run to convergence has one loss, so maximize must agree across groups. Use step()."
            )
        return signs.pop()

    def _spanning_state(self) -> dict[str, Any]:
        """The state that spans all parameters."""
        states: dict[Any, Any] = self.state
        states[checkpoint.KEY] = migrations.migrated_state(
            states.get(checkpoint.KEY, {}), self._name
        )
        return states[checkpoint.KEY]

    def _flat_parameters(self) -> FlatParameters:
        states: dict[Any, Any] = self.state
        return FlatParameters(self.param_groups, states.get(checkpoint.KEY, {}).get("by_hand", ()))

    def _state_for(self, parameters: FlatParameters) -> dict[str, Any]:
        """The state, made anew if the set of trainable parameters has changed, and on their device."""
        state = self._spanning_state()
        place = [str(parameters.device), str(parameters.dtype), str(parameters.coarsest)]
        if state.get("layout") != parameters.layout:
            state.update(
                layout=parameters.layout,
                curvature={},
                of_objective={},
                of_optimizer={},
                progress={},
            )
            self._traits = ClosureTraits()
        elif state["place"] != place:
            state.update(
                checkpoint.map_tensors(
                    state, lambda old: checkpoint.cast(old, parameters.device, parameters.dtype)
                )
            )
            self._traits = ClosureTraits()
        state["place"] = place
        return state

    def state_dict(self) -> dict[str, Any]:
        """A snapshot that `torch.load(weights_only=True)` reads and that resumes bit for bit."""
        checkpoint.refuse_distributed_checkpoint(self._name)
        with self.register_state_dict_post_hook(Optimizer._label, prepend=True):
            return super().state_dict()

    def _label(self: Any, state_dict: dict[str, Any]) -> dict[str, Any]:
        return checkpoint.labelled(
            state_dict, self._name, self._all_parameters(), self._function is not None
        )

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Our own work is done in hooks, after the user's pre-hooks and before their post-hooks."""
        parameters = self._all_parameters()
        given: dict[str, Any] = {}

        def check(_: Any, state_dict: dict[str, Any]) -> None:
            checkpoint.check_loadable(
                state_dict, self._name, [tensor.numel() for tensor in parameters]
            )
            has_function = self._function is not None
            checkpoint.warn_if_function_differs(
                state_dict, self._name, self._function_option, has_function
            )
            given.update(state_dict)

        def place(_: Any) -> None:
            checkpoint.place_loaded(self.state, given, parameters)

        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(place, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state["state"] = defaultdict(dict, checkpoint.snapshot_of_state(self.state))
        return state | {
            name: getattr(self, name)
            for name in ("_ranks", "_function", "_traits", "_built", "result")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """torch calls this for a pickle and for a state_dict alike."""
        super().__setstate__(migrations.migrated_attributes(state))
        for options in (self.defaults, *self.param_groups):
            migrations.add_later_options(options, self._name)


def _showing(bar: tqdm, callback: Callback | None) -> Callback:
    def show(record: Record) -> Any:
        bar.set_postfix(
            loss=f"{record.loss:.6g}", grad_norm=f"{record.grad_norm:.2e}", refresh=False
        )
        bar.update()
        return callback is not None and callback(record)

    return show
