"""Keeps an optimizer's parameter groups valid, when they are added and when they are edited.

Users and schedulers may edit `param_groups` at any time, so every step must look at them. A full
check costs as much as a small step. So the values that last passed it are kept, and it is repeated
only if some value is no longer the same object.
"""

import operator
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsecond.core.options import (
    COMMON_DEFAULTS,
    COMMON_RULES,
    Rule,
    check_agreement,
    check_dense_size,
    check_group,
)
from torchsecond.objective.parameters import Group, refuse_own_update_rule, refuse_sharded

# A change to these keys needs no full check. Schedulers change `lr` at every step, so it has a
# cheaper check of its own.
_KEYS_CHECKED_APART = ("params", "lr")


class CheckedGroups(torch.optim.Optimizer):
    """A method describes its options by the class settings below."""

    _name: ClassVar[str]
    """The method's name, for messages and checkpoints."""
    _rules: ClassVar[Mapping[str, Rule]] = COMMON_RULES
    """Every option but the penalties and bounds, with the values that it may take."""
    _penalties: ClassVar[tuple[str, ...]] = ()
    """Which of l1, lower and upper the method supports. All support weight_decay."""
    _per_group: ClassVar[tuple[str, ...]] = ()
    """The options that may differ between groups, besides the penalties and bounds."""
    _instead_of_dense: ClassVar[str | None] = None
    """If the method keeps an n × n matrix, the method to suggest when that is too large."""
    _function_option: ClassVar[str] = "preconditioner"
    """The option that may be a function of the user's. The groups then hold "supplied" for it."""
    _known_options: ClassVar[frozenset[str]] = frozenset(
        {*COMMON_DEFAULTS, "process_group", "preconditioner"}
    )
    """The options of all methods together, by which a misspelt or misplaced one is recognised."""

    _function: Any
    """The user's function for `_function_option`, or None."""
    _built: bool
    """Whether the constructor has finished."""
    _checked_values: Sequence[object] = ()
    """The values of all groups when they were last checked, apart from `params` and `lr`."""
    _checked_rates: Sequence[object] = ()
    """The `lr` of each group when it was last checked."""

    @classmethod
    def _register_options(cls) -> None:
        CheckedGroups._known_options |= frozenset(cls._rules)

    def _check_combination(self, group: Group) -> None:
        """Raise a ValueError for options that are each valid, but do not go together."""

    def add_param_group(self, param_group: Group) -> None:
        """Add a group. An option that must agree across groups defaults to its present value."""
        if self._built and isinstance(param_group, dict):
            present = {name: self.param_groups[0][name] for name in self._shared_options()}
            param_group = present | param_group
        super().add_param_group(param_group)
        try:
            self._check_added_group(self.param_groups[-1])
        except ValueError:
            self.param_groups.pop()
            raise

    def _check_added_group(self, group: Group) -> None:
        for tensor in group["params"]:
            refuse_sharded(tensor)
            refuse_own_update_rule(tensor)
        self._check_groups([group])
        # By identity, so that a tensor which is listed twice counts once.
        trainable = {
            id(tensor): tensor for tensor in self._all_parameters() if tensor.requires_grad
        }
        size = sum(tensor.numel() for tensor in trainable.values())
        itemsize = max((tensor.element_size() for tensor in trainable.values()), default=0)
        self._check_size(size, itemsize)

    def _all_parameters(self) -> list[Tensor]:
        return [tensor for group in self.param_groups for tensor in group["params"]]

    def _shared_options(self) -> list[str]:
        """The options that must agree across groups."""
        return [name for name in self._rules if name not in self._per_group]

    def _check_groups(self, groups: list[Group]) -> None:
        """Check every option of these groups, and that all the optimizer's groups agree."""
        option = self._function_option
        for group in groups:
            check_group(self._name, group, self._rules, self._penalties, self._known_options)
            self._check_combination(group)
            if group.get(option) == "supplied" and self._function is None:
                raise ValueError(
                    f'{option} is "supplied", but this {self._name} was given none, and a '
                    f"state_dict cannot hold one. Pass your {option} to the constructor again."
                )
        check_agreement(self._name, self.param_groups, self._shared_options())

    def _check_changed_groups(self) -> None:
        """Check whatever may have been edited since the last check."""
        values = [
            value
            for group in self.param_groups
            for name, value in group.items()
            if name not in _KEYS_CHECKED_APART
        ]
        rates = [group["lr"] for group in self.param_groups]
        if not _are_same_objects(values, self._checked_values):
            self._check_groups(self.param_groups)
            self._checked_values = _if_all_immutable(values)
            self._checked_rates = ()
        elif not _are_same_objects(rates, self._checked_rates):
            for group in self.param_groups:
                self._rules["lr"].check("lr", group["lr"])
                self._check_combination(group)
            if "lr" not in self._per_group:
                check_agreement(self._name, self.param_groups, ["lr"])
            self._checked_rates = _if_all_immutable(rates)

    def _check_size(self, size: int, itemsize: int) -> None:
        """Raise a ValueError if the method's matrix for `size` entries exceeds `memory_limit`."""
        if self._instead_of_dense is not None:
            limit = self.param_groups[0]["memory_limit"]
            check_dense_size(self._name, size, itemsize, limit, self._instead_of_dense)


def _are_same_objects(values: Sequence[object], others: Sequence[object]) -> bool:
    return len(values) == len(others) and all(map(operator.is_, values, others))


def _if_all_immutable(values: Sequence[object]) -> Sequence[object]:
    """The values to remember as checked: none, if a list or a tensor could change in place."""
    if all(isinstance(value, int | float | str | None) for value in values):
        return values
    return ()
