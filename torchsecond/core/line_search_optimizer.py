"""The base of the optimizers that pick a direction and search along it."""

from collections.abc import Mapping
from typing import Any, ClassVar

from torchsecond.core.method import Run
from torchsecond.core.optimizer import Optimizer
from torchsecond.core.options import COMMON_RULES, FRACTION, Rule, one_of
from torchsecond.objective.closure import ClosureRules
from torchsecond.objective.parameters import Group
from torchsecond.objective.point import Point
from torchsecond.search.line_search import INITIAL_STEPS, LINE_SEARCHES, LineSearch
from torchsecond.search.step import Step

SEARCH_RULES = COMMON_RULES | {
    "line_search_fn": one_of(*LINE_SEARCHES),
    "initial_step": one_of(None, *INITIAL_STEPS),
    "c1": FRACTION.or_none(),
    "c2": FRACTION.or_none(),
    "shrink": FRACTION.or_none(),
}

# `line_search_fn=None` takes fixed steps, and uses none of the options below.
_ACTUAL_SEARCHES = tuple(search for search in LINE_SEARCHES if search is not None)
# For each option, the values of `line_search_fn` under which it has an effect.
_SEARCHES_THAT_USE = {
    "initial_step": _ACTUAL_SEARCHES,
    "c1": _ACTUAL_SEARCHES,
    "c2": ("strong_wolfe",),
    "shrink": ("armijo",),
}


class LineSearchOptimizer(Optimizer):
    """A method's `_advance` computes a direction, and passes it to `_search(run).along`."""

    _rules: ClassVar[Mapping[str, Rule]] = SEARCH_RULES
    _search_defaults: ClassVar[dict[str, Any]] = {"c1": 1e-4, "c2": 0.9}
    """The method's choices for the search options that the user leaves at None.

    These two are the usual constants of the Wolfe conditions for Newton and quasi-Newton methods
    (Nocedal and Wright, chapter 3).
    """

    def _closure_rules(self, options: Mapping[str, Any]) -> ClosureRules:
        # Fixed steps never compare the loss with its slope, so the two need not match.
        return ClosureRules(allows_other_loss=options["line_search_fn"] is None)

    def _search(self, run: Run) -> LineSearch:
        return LineSearch(run.objective, run.options, run.memory, **self._search_defaults)

    def _steepest_descent(self, run: Run, point: Point) -> Step | None:
        """Search along the negative gradient, as a method does that has no better direction."""
        return self._search(run).along(point, -point.gradient, scaled=False)

    def _check_combination(self, group: Group) -> None:
        """Refuse a search option that would have no effect, and Wolfe constants out of order."""
        search = group["line_search_fn"]
        has_trust_region = group.get("trust_region")
        # "strong_wolfe" is the default, so any other value was chosen by the user.
        if has_trust_region and search != "strong_wolfe":
            raise ValueError(
                "trust_region=True takes the place of the line search. Leave line_search_fn unset."
            )
        for name, searches in _SEARCHES_THAT_USE.items():
            if group[name] is None:
                continue
            if has_trust_region:
                raise ValueError(
                    f"{name} has no effect with trust_region=True. Remove one of them."
                )
            if search not in searches:
                raise ValueError(
                    f"{name} has no effect with line_search_fn={search!r}. "
                    f"It needs one of {searches}."
                )
        c1 = group["c1"] or self._search_defaults["c1"]
        c2 = group["c2"] or self._search_defaults["c2"]
        if search == "strong_wolfe" and c1 >= c2:
            raise ValueError(f"The Wolfe conditions need c1 < c2, but c1={c1} and c2={c2}.")
