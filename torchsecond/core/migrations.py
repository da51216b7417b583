"""Brings the state that earlier releases saved up to the present format.

A pickled optimizer does not say which format it has. So each migration goes by the names that it
finds, and leaves state of a later format as it is.
"""

import importlib
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

# The fields of `Progress` that format 1 saved under their present names.
_PROGRESS_KEPT_FROM_FORMAT_1 = (
    "first_loss",
    "first_change",
    "reach",
    "origin",
    "best_grad",
    "noise",
    "latest",
    "settings",
    "stop",
    "confirmed",
)
# Each table of renamed keys maps the old name to the present one.
_MEMORY_RENAMED_IN_FORMAT_2 = {"transient": "of_objective", "lasting": "of_optimizer"}

_GAUSS_NEWTON_METHODS = ("LevenbergMarquardt", "GaussNewton", "FisherScoring")
_CURVATURE_RENAMED_IN_FORMAT_3 = {
    "held_back": "poor_gain_count",
    "net": "net_curvature",
    "largest": "largest_diagonal",
    "sizes": "largest_magnitudes",
    "anchor": "objective_start",
    "anchor_damping": "objective_start_damping",
    "rank": "sketch_rank",
}
_TORCH_OPTIONS = {
    "maximize": False,
    "foreach": None,
    "fused": None,
    "differentiable": False,
    "check_finite": None,
}
# For each method, the options that an earlier release lacked, with the values to assume for them.
_LATER_OPTIONS: dict[str, Mapping[str, object]] = {
    # Since format 2.
    "SGD": _TORCH_OPTIONS,
    "Adagrad": _TORCH_OPTIONS,
    # Since format 3.
    "LevenbergMarquardt": {"momentum": None, "average": False},
}
_ATTRIBUTES_RENAMED_IN_FORMAT_2 = {"_habits": "_traits"}

# A pickle names each class by its module. These are the old and the present paths, in the package.
_MOVED_CLASSES = {
    "objective.closure.Habits": "objective.traits.ClosureTraits",
    "objective.closure.ClosureTraits": "objective.traits.ClosureTraits",
    "glm.coding.Code": "tables.coding.Code",
    "glm.inputs.Observations": "glm.model.Observations",
    "glm.inputs.Table": "tables.table.Table",
    "losses.families.Likelihood": "losses.likelihood.Likelihood",
}
_FIT_ATTRIBUTES_ADDED_IN_FORMAT_2 = {
    "theta": None,
    "_fits_theta": False,
    "_cov": None,
    "_clusters": None,
    "_rows": None,
    "_classes": None,
}


def register_old_modules() -> None:
    """Make each class that has moved available under its old path too, where pickle looks for it.

    Call it after the whole package is imported. An old module that is then missing from
    `sys.modules` no longer exists, so an empty one is put in its place.
    """
    for old_path, new_path in _MOVED_CLASSES.items():
        old_module, _, old_name = f"torchsecond.{old_path}".rpartition(".")
        new_module, _, new_name = f"torchsecond.{new_path}".rpartition(".")
        moved = getattr(importlib.import_module(new_module), new_name)
        module = sys.modules.setdefault(old_module, ModuleType(old_module))
        setattr(module, old_name, moved)


def migrated_state(state: dict[str, Any], method: str) -> dict[str, Any]:
    """Convert the state that spans all parameters. `method` names the optimizer that saved it."""
    if "transient" in state:  # Only format 1 has this key.
        state = _from_format_1(state)
    if method in _GAUSS_NEWTON_METHODS and "curvature" in state:
        state["curvature"] = _renamed(state["curvature"], _CURVATURE_RENAMED_IN_FORMAT_3)
    return state


def migrated_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """Give the attributes of a pickled optimizer their present names."""
    return _renamed(attributes, _ATTRIBUTES_RENAMED_IN_FORMAT_2)


def migrated_fit(attributes: dict[str, Any]) -> dict[str, Any]:
    """Add to the attributes of a pickled GLM fit those that format 1 lacked."""
    return _FIT_ATTRIBUTES_ADDED_IN_FORMAT_2 | attributes


def add_later_options(options: dict[str, Any], method: str) -> None:
    """Give a parameter group, or the defaults, the options that the method has gained since."""
    for name, default in _LATER_OPTIONS.get(method, {}).items():
        options.setdefault(name, default)


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Convert the spanning state to format 2. Other fields of `Progress` take their defaults."""
    state = _renamed(state, _MEMORY_RENAMED_IN_FORMAT_2)
    old = state["progress"]
    if old:
        progress = {name: old[name] for name in _PROGRESS_KEPT_FROM_FORMAT_1}
        progress["level"] = old["best_loss"]
        # Format 1 counted iterations, each of which took a closure call or more.
        for count in ("calls", "loss_moved_at", "gradient_fell_at"):
            progress[count] = old["iterations"]
        state["progress"] = progress
    return state


def _renamed(entries: dict[str, Any], new_names: dict[str, str]) -> dict[str, Any]:
    return {new_names.get(name, name): value for name, value in entries.items()}
