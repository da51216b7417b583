"""The base of the optimizers that pick a direction and search along it."""

from collections.abc import Mapping
from typing import Any, ClassVar

from torchsecond.core.loop import Run
from torchsecond.core.optimizer import Optimizer
from torchsecond.core.options import COMMON_RULES, FRACTION, Rule, one_of
from torchsecond.objective.closure import ClosureRules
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

_USED_BY = {
    "initial_step": LINE_SEARCHES[1:],
    "c1": LINE_SEARCHES[1:],
    "c2": ("strong_wolfe",),
    "shrink": ("armijo",),
}


class LineSearchOptimizer(Optimizer):
    _rules: ClassVar[Mapping[str, Rule]] = SEARCH_RULES
    _search_defaults: ClassVar[dict[str, Any]] = {"c1": 1e-4, "c2": 0.9}

    def _closure_rules(self, options: Mapping[str, Any]) -> ClosureRules:
        return ClosureRules(allows_other_loss=options["line_search_fn"] is None)

    def _search(self, run: Run) -> LineSearch:
        return LineSearch(run.objective, run.options, run.memory, **self._search_defaults)

    def _steepest_descent(self, run: Run, point: Point) -> Step | None:
        return self._search(run).along(point, -point.gradient, scaled=False)

    def _check_combination(self, group: dict[str, Any]) -> None:
        search = group["line_search_fn"]
        if group.get("trust_region") and search != "strong_wolfe":
            raise ValueError(
                "trust_region=True takes the place of the line search. Leave line_search_fn unset."
            )
        for name, searches in _USED_BY.items():
            if group[name] is not None and group.get("trust_region"):
                raise ValueError(
                    f"{name} has no effect with trust_region=True. Remove one of them."
                )
            if group[name] is not None and search not in searches:
                raise ValueError(
                    f"{name} has no effect with line_search_fn={search!r}. It needs one of {searches}."
                )
        c1, c2 = (group[name] or self._search_defaults[name] for name in ("c1", "c2"))
        if search == "strong_wolfe" and c1 >= c2:
            raise ValueError(f"The Wolfe conditions need c1 < c2, but c1={c1} and c2={c2}.")
