"""Reads `method` and its options."""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torchsecond.core.optimizer import Optimizer
from torchsecond.core.options import (
    COMMON_RULES,
    DEFAULT_MEMORY_LIMIT,
    POSITIVE,
    PlainOptions,
    at_least,
    check_dense_size,
)
from torchsecond.methods.bfgs import BFGS
from torchsecond.methods.lbfgs import LBFGS
from torchsecond.methods.newton import Newton
from torchsecond.minima import directions
from torchsecond.minima.descent import Limits
from torchsecond.minima.hessians import MOST_DENSE_VARIABLES
from torchsecond.minima.verdict import Minimiser
from torchsecond.objective.parameters import Group

# For each of SciPy's methods, the optimizer that stands in for it and the options that it needs.
_SCIPY_NAMES: dict[str, tuple[str, dict[str, bool]]] = {
    "l-bfgs-b": ("LBFGS", {}),
    "l-bfgs": ("LBFGS", {}),
    "cg": ("NonlinearCG", {}),
    "newton-cg": ("HessianFree", {}),
    "trust-ncg": ("HessianFree", {"trust_region": True}),
    "trust-krylov": ("HessianFree", {"trust_region": True}),
    "trust-exact": ("Newton", {"trust_region": True}),
    "dogleg": ("Newton", {"trust_region": True}),
}
_ADVICE_ON_SCIPY_KEYWORDS = {
    "jac": "Leave it out, as autograd gives the gradient",
    "hess": "Leave it out, as autograd gives the Hessian",
    "hessp": "Leave it out, as autograd gives the Hessian",
    "tol": "Leave it out to go as far as the dtype allows, or pass tolerance_grad",
    "options": "Pass the options as keywords, such as max_iter and tolerance_grad",
    "constraints": "The only constraints are bounds",
}

# A slow problem keeps its chunk's loop going, so a batch allows fewer iterations than an optimizer.
_MAX_ITER_IN_BATCH = 1000
# The pairs that L-BFGS keeps for each problem by default. Each adds to every round's work.
_HISTORY_SIZE = 20
_BATCH_RULES = {name: rule for name, rule in COMMON_RULES.items() if name != "lr"}
_OWN_BATCH_RULES = {
    BFGS: {"memory_limit": POSITIVE},
    Newton: {"memory_limit": POSITIVE},
    LBFGS: {"history_size": at_least(1).or_none()},
}


class Choice(NamedTuple):
    kind: type[Optimizer] | None
    """None leaves it to `minimize`."""
    options: Group
    """The optimizer's keywords, as a parameter group holds them. They are not yet checked."""


def read_method(method: object, options: Mapping[str, object]) -> Choice:
    """The options that are given beside the method override those within it."""
    for name, advice in _ADVICE_ON_SCIPY_KEYWORDS.items():
        if name in options:
            raise ValueError(f"minimize has no option {name}. {advice}.")
    if method is None or (isinstance(method, type) and issubclass(method, Optimizer)):
        return Choice(method, dict(options))
    if isinstance(method, partial) and not method.args:
        return read_method(method.func, {**method.keywords, **options})

    kinds = Optimizer._methods
    if isinstance(method, str):
        name, implied = _SCIPY_NAMES.get(method.lower(), (method, {}))
        for known, kind in kinds.items():
            if known.lower() == name.lower():
                return Choice(kind, {**implied, **options})
    raise ValueError(
        f"method must be one of this package's optimizers, its name, or a partial of one with "
        f"keywords, but is {method!r}. The names are {', '.join(sorted(kinds))}; SciPy's "
        f"{', '.join(_SCIPY_NAMES)} are taken too."
    )


def minimiser_for(choice: Choice, start: Tensor) -> Minimiser:
    """The method for a batch, whose starts are (problems, P)."""
    size = start.shape[1]
    is_small = size <= MOST_DENSE_VARIABLES
    kind = choice.kind
    if kind is None:
        kind = BFGS if is_small and "history_size" not in choice.options else LBFGS
    has_trust_region = choice.options.get("trust_region", False)
    if kind not in _OWN_BATCH_RULES or has_trust_region:
        name = "one with a trust region" if has_trust_region else kind.__name__
        raise ValueError(
            f"With batched=True, method must be BFGS, LBFGS or Newton, but is {name}. "
            "For another method, call minimize on each problem."
        )
    rules = _BATCH_RULES | _OWN_BATCH_RULES[kind]
    for name, value in choice.options.items():
        if name not in rules:
            raise ValueError(
                f"With batched=True, {kind.__name__} has no option {name}. Its options are "
                f"{', '.join(rules)}. Put any penalty into f."
            )
        rules[name].check(name, value)

    in_effect = PlainOptions(choice.options)
    options = {name: value for name, value in in_effect.items() if value is not None}
    limits = Limits(
        max_iter=options.get("max_iter", _MAX_ITER_IN_BATCH),
        max_eval=options.get("max_eval", math.inf),
        tolerance_grad=options.get("tolerance_grad"),
        tolerance_change=options.get("tolerance_change"),
    )
    if kind is LBFGS:
        history_size = options.get("history_size", _HISTORY_SIZE)
        return Minimiser(directions.LimitedBfgs(history_size), limits, is_dense=is_small)
    memory_limit = options.get("memory_limit", DEFAULT_MEMORY_LIMIT)
    check_dense_size(kind.__name__, size, start.element_size(), memory_limit, "LBFGS")
    if kind is BFGS:
        return Minimiser(directions.Bfgs(), limits, is_dense=is_small)
    return Minimiser(directions.Newton(is_dense=True), limits, is_dense=True)
