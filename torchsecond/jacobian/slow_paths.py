"""Warns, once, when a model makes its Jacobian costly, and names the operation at fault.

Each *segment*, a run of J's rows, takes a backward pass for each of its *colours*, the sets of
residuals that one pass can serve. Parameters that have no *sites*, the layer operations whose
gradients factor, take further passes. See `jacobian.layout`.
"""

from torchsecond.graph import nodes
from torchsecond.graph.pullback import entries_of
from torchsecond.jacobian.layout import Layout
from torchsecond.jacobian.products import AutogradJacobian

# A step that costs more than this many closure calls earns a warning. A pass costs about one.
_MAX_QUIET_COST = 30
# Passes that run in a batch share each operation's fixed cost, which is about that of writing this
# many numbers.
_ENTRIES_PER_OPERATION = 3000
# From this many passes on, no such saving is counted: so many are slow even in a batch.
_MIN_UNDISCOUNTED_PASSES = 100


def warn_if_slow(autograd: AutogradJacobian, layout: Layout, passes_without_sites: int) -> None:
    """Warn if J is costly to store, given the passes that the parameters without sites take."""
    segments = [segment for segment in layout.segments if segment.uses]
    colours = sum(segment.colours for segment in segments)
    if _cost_in_closure_calls(autograd, layout, passes_without_sites) + colours <= _MAX_QUIET_COST:
        return
    if passes_without_sites >= colours:
        _warn_of_missing_sites(autograd, layout, f"takes {passes_without_sites:,} backward passes")
        return

    # Name the operation of the largest weight, in the segment with the most colours.
    graph = autograd.graph
    uses = max(segments, key=lambda segment: segment.colours).uses
    largest = max(uses, key=lambda weight: nodes.size(weight.edge(graph)))
    operation = nodes.operation(graph.order[uses[largest].sites[0].node_index])
    autograd.objective.traits.warn_once(
        "slow",
        f"Many residuals depend on the same rows of `{operation}`, as the outputs of one sample or "
        f"the times of one sequence do, so each step takes {colours:,} backward passes. LBFGS or "
        'HessianFree(curvature="gauss_newton") need no Jacobian, and are likely to be faster.',
    )


def warn_if_not_stored(
    autograd: AutogradJacobian, layout: Layout, passes_without_sites: int
) -> None:
    """For a J that is not stored: warn if the parameters without sites would take many passes."""
    if passes_without_sites > _MAX_QUIET_COST:
        _warn_of_missing_sites(autograd, layout, "falls back on conjugate gradients")


def _cost_in_closure_calls(autograd: AutogradJacobian, layout: Layout, passes: int) -> float:
    """Roughly what so many passes through the whole graph cost."""
    if not layout.may_batch or not 0 < passes < _MIN_UNDISCOUNTED_PASSES:
        return passes
    entries = entries_of(autograd.graph.order)
    fixed_cost = _ENTRIES_PER_OPERATION * len(autograd.graph.order)
    return passes * entries / (entries + fixed_cost)


def _warn_of_missing_sites(autograd: AutogradJacobian, layout: Layout, consequence: str) -> None:
    """Blame the largest parameter without sites. `consequence` follows the words "each step"."""
    sizes = autograd.objective.parameters.sizes
    largest = max(layout.without_sites, key=lambda index: sizes[index])
    operation = layout.without_sites[largest]
    if operation:
        message = (
            f"No rule gives the Jacobian through `{operation}`, which mixes rows, recurs along one "
            f"sequence or hides its parameters, so each step {consequence}. Write it in plain "
            "torch operations that keep samples apart (layer norm for batch norm, say), or use "
            "LBFGS."
        )
    else:
        # No sites were sought, because J has few columns. Those are slow only if they must be
        # found row by row, for lack of double backward.
        message = (
            f"An operation in the model has no sound double backward, so each step {consequence}. "
            "Write it in plain torch operations, or use LBFGS."
        )
    autograd.objective.traits.warn_once("slow", message)
