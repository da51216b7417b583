"""Holds an optimizer's state between calls, and saves and loads it.

Most of it spans all parameters, and `spanning.py` lists what that part holds.
"""

from collections import defaultdict
from functools import partial
from typing import Any

from torchsecond.core import checkpoint, migrations
from torchsecond.core.groups import CheckedGroups
from torchsecond.core.spanning import SpanningState
from torchsecond.objective.parameters import FlatParameters
from torchsecond.objective.traits import ClosureTraits

# A pickle holds these attributes, besides those that torch saves.
_PICKLED_ATTRIBUTES = ("_ranks", "_function", "_traits", "_built", "result")


class StatefulOptimizer(CheckedGroups):
    """The part of `Optimizer` that deals with state, state_dicts and pickles."""

    _traits: ClosureTraits

    def _spanning_state(self) -> SpanningState:
        """The state that spans all parameters, in the present format."""
        states: dict[Any, Any] = self.state
        saved = states.get(checkpoint.KEY, {})
        states[checkpoint.KEY] = migrations.migrated_state(saved, self._name)
        return SpanningState(states[checkpoint.KEY])

    def _count_as_trainable(self, positions: list[int]) -> None:
        """Remember that the closure writes `.grad` by hand for the tensors at these positions."""
        state = self._spanning_state()
        state.by_hand = [*state.by_hand, *positions]

    def _adapt_state(self, state: SpanningState, parameters: FlatParameters) -> None:
        """Make the state suit the parameters as they are now.

        It starts afresh if other tensors are trainable than before. It follows the tensors if they
        have moved to another device or dtype.
        """
        place = [str(parameters.device), str(parameters.dtype), str(parameters.coarsest)]
        if state.layout != parameters.layout:
            state.layout = parameters.layout
            state.curvature = {}
            state.of_objective = {}
            state.of_optimizer = {}
            state.progress = {}
            self._traits = ClosureTraits()
        elif state.place != place:
            move = partial(checkpoint.cast, device=parameters.device, dtype=parameters.dtype)
            entries = vars(state)
            entries.update(checkpoint.map_tensors(entries, move))
            self._traits = ClosureTraits()
        state.place = place

    def state_dict(self) -> dict[str, Any]:
        """A snapshot that `torch.load(weights_only=True)` reads and that resumes bit for bit."""
        checkpoint.refuse_distributed_checkpoint(self._name)

        def label(_optimizer: object, state_dict: dict[str, Any]) -> dict[str, Any]:
            has_function = self._function is not None
            return checkpoint.labelled(state_dict, self._name, self._all_parameters(), has_function)

        # As the first post-hook, so that the user's hooks see the finished state_dict.
        with self.register_state_dict_post_hook(label, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a state_dict that this method saved, for parameters of the same sizes.

        The state is copied to the parameters' device and precision. Earlier formats load too.
        """
        parameters = self._all_parameters()
        # The user's pre-hooks may replace the state_dict. This holds it as they leave it.
        checked_state_dict: dict[str, Any] = {}

        def check(_optimizer: object, state_dict: dict[str, Any]) -> None:
            sizes = [tensor.numel() for tensor in parameters]
            checkpoint.check_loadable(state_dict, self._name, sizes)
            has_function = self._function is not None
            checkpoint.warn_if_function_differs(
                state_dict, self._name, self._function_option, has_function
            )
            checked_state_dict.update(state_dict)

        def reload(_optimizer: object) -> None:
            checkpoint.reload_own_entries(self.state, checked_state_dict, parameters)

        # These run after the user's pre-hooks, and before the user's post-hooks.
        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(reload, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        attributes = super().__getstate__()
        attributes["state"] = defaultdict(dict, checkpoint.snapshot_of_state(self.state))
        return attributes | {name: getattr(self, name) for name in _PICKLED_ATTRIBUTES}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """torch calls this for a pickle and for a state_dict alike."""
        super().__setstate__(migrations.migrated_attributes(state))
        for options in (self.defaults, *self.param_groups):
            migrations.add_later_options(options, self._name)
