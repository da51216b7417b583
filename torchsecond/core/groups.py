"""Keeps an optimizer's parameter groups valid, when they are added and when they are edited."""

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
from torchsecond.objective.parameters import refuse_own_update_rule, refuse_sharded

_UNWATCHED = ("params", "lr")


class CheckedGroups(torch.optim.Optimizer):
    """A method describes its options by the class settings below."""

    _name: ClassVar[str]
    _rules: ClassVar[Mapping[str, Rule]] = COMMON_RULES
    """Every option but the penalties, with the values it may take."""
    _penalties: ClassVar[tuple[str, ...]] = ()
    """Which of l1, lower and upper the method honours."""
    _per_group: ClassVar[tuple[str, ...]] = ()
    """Options that may differ between groups, besides the penalties."""
    _instead_of_dense: ClassVar[str | None] = None
    """For a method that keeps an n × n matrix, the one to name when that is too large."""
    _function_option: ClassVar[str] = "preconditioner"
    """The option that may be a function of the user's."""
    _known_options: ClassVar[frozenset[str]] = frozenset(
        {*COMMON_DEFAULTS, "process_group", "preconditioner"}
    )

    _function: Any
    """The user's function for that option, or None."""
    _built: bool
    """Whether the constructor has finished."""
    _checked: Sequence[Any] = ()
    """The groups' values when they were last checked, apart from `lr`."""
    _checked_rates: Sequence[Any] = ()

    def _check_combination(self, group: dict[str, Any]) -> None:
        """Raise a ValueError for options that are each valid but do not go together."""

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group. Options that must agree default to the present ones, not the constructor's."""
        if self._built and isinstance(param_group, dict):
            param_group = {
                name: self.param_groups[0][name] for name in self._shared_options()
            } | param_group
        super().add_param_group(param_group)
        try:
            for tensor in self.param_groups[-1]["params"]:
                refuse_sharded(tensor)
                refuse_own_update_rule(tensor)
            self._check_groups(self.param_groups[-1:])
            trainable = {id(p): p for p in self._all_parameters() if p.requires_grad}.values()
            self._check_size(
                sum(p.numel() for p in trainable),
                max((p.element_size() for p in trainable), default=0),
            )
        except ValueError:
            self.param_groups.pop()
            raise

    def _all_parameters(self) -> list[Tensor]:
        return [tensor for group in self.param_groups for tensor in group["params"]]

    def _shared_options(self) -> list[str]:
        return [name for name in self._rules if name not in self._per_group]

    def _check_groups(self, groups: list[dict[str, Any]] | None = None) -> None:
        for group in groups or self.param_groups:
            check_group(self._name, group, self._rules, self._penalties, self._known_options)
            self._check_combination(group)
            if group.get(self._function_option) == "supplied" and self._function is None:
                raise ValueError(
                    f'{self._function_option} is "supplied", but this {self._name} was given none, and a state_dict '
                    f"cannot hold one. Pass your {self._function_option} to the constructor again."
                )
        check_agreement(self._name, self.param_groups, self._shared_options())

    def _check_changed_groups(self) -> None:
        """A full check costs as much as a small step, so it waits for a change. Schedulers change `lr` each step."""
        values = [
            value
            for group in self.param_groups
            for name, value in group.items()
            if name not in _UNWATCHED
        ]
        rates = [group["lr"] for group in self.param_groups]
        if not _identical(values, self._checked):
            self._check_groups()
            self._checked, self._checked_rates = _if_immutable(values), ()
        elif not _identical(rates, self._checked_rates):
            for group in self.param_groups:
                self._rules["lr"].check("lr", group["lr"])
                self._check_combination(group)
            check_agreement(
                self._name, self.param_groups, () if "lr" in self._per_group else ("lr",)
            )
            self._checked_rates = _if_immutable(rates)

    def _check_size(self, size: int, itemsize: int) -> None:
        if self._instead_of_dense is not None:
            check_dense_size(
                self._name,
                size,
                itemsize,
                self.param_groups[0]["memory_limit"],
                self._instead_of_dense,
            )


def _identical(values: Sequence[Any], others: Sequence[Any]) -> bool:
    return len(values) == len(others) and all(map(operator.is_, values, others))


def _if_immutable(values: Sequence[Any]) -> Sequence[Any]:
    """The values, if their identity proves them unchanged; or else none."""
    return values if all(isinstance(value, int | float | str | None) for value in values) else ()
