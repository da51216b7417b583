"""When to stop, and why.

With no tolerance given, a run goes on until it makes no progress. Only then is the point judged, by
`probe`. The size of the first gradient plays no part.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchsecond.core.probe import Probe, find_fault, find_valley, probe
from torchsecond.core.result import Status, Stop
from torchsecond.linalg.vectors import largest
from torchsecond.objective.objective import Objective, Point

# Counts of idle iterations at which the point is probed. Each probe is four times as lenient as the last.
_PROBE_AFTER = (3, 6, 12, 24)
_PATIENCE = 48
# No probe is stricter than this, which the rounding of a long sum in float64 can exceed.
_LEAST_LIMIT = 1e-13
# A run that has just cut its gradient this fast, and now cannot, has probably arrived.
_FAST = 0.01
# Towards a singular minimum at zero, progress is endless but meaningless. So a run whose loss has settled
# is probed, strictly, after this many iterations and again each time their number doubles.
_FIRST_ROUTINE_PROBE = 16
# One failed search earns a restart. Three without progress between them end the run.
_MAX_FAILURES = 3


class Monitor:
    """Follows a run. All it knows is in `state`, so that many short steps stop as one long one would."""

    def __init__(self, objective: Objective, options: Mapping[str, Any], state: dict[str, Any]) -> None:
        self.objective = objective
        self.state = state
        self.tolerance_grad = options["tolerance_grad"]
        self.tolerance_change = options["tolerance_change"]
        self._settings = repr([options[name] for name in ("lr", "tolerance_grad", "tolerance_change")])

    @property
    def _epsilon(self) -> float:
        # A point that is merely as good as 16 bits allow has stalled, not converged.
        return min(self.objective.epsilon, torch.finfo(torch.float32).eps)

    def begin(self, point: Point) -> bool:
        """Take up the run at `point`. Returns whether the objective or the parameters have changed."""
        # A GPU, or another machine that resumes the run, may round the same objective differently.
        pairs = zip(self.state.get("latest", [math.nan]), (point.loss, point.grad_norm, point.x_norm))
        changed = not all(math.isclose(*pair, rel_tol=64 * torch.finfo(point.x.dtype).eps) for pair in pairs)
        if changed:
            self.state.clear()
            self.state.update(first_loss=point.loss, first_change=0.0, reach=max(point.x_norm, 1))
            # Only its order of magnitude matters, so it need not take a float64 vector.
            self.state["origin"] = point.x.abs().clamp_max_(torch.finfo(torch.float32).max).float()
            self.state.update(best_loss=point.loss, best_grad=point.grad_norm, noise=0.0, iterations=0)
            self.state.update(settled=0, ratios=[1.0, 1.0], routine_probe=_FIRST_ROUTINE_PROBE)
            self.state.update(idle=0, probed=0, failures=0)
            self._arrive(point)
        elif self.state["settings"] != self._settings:
            self.state.update(idle=0, probed=0, failures=0)
            self._arrive(point)
        self.objective.measured_noise = self.state["noise"]
        return changed

    def _arrive(self, point: Point) -> None:
        latest = [point.loss, point.grad_norm, point.x_norm]
        self.state.update(latest=latest, settings=self._settings, stop=None, confirmed=False)

    def _conclude(self, status: Status, message: str) -> None:
        self.state["stop"] = [status.value, message]

    def observe(self, before: Point, after: Point) -> None:
        """Note an accepted step. Never calls the closure."""
        self._arrive(after)
        state, epsilon = self.state, self._epsilon
        state["iterations"] += 1
        change = abs(after.loss - before.loss)
        state["first_change"] = state["first_change"] or change
        noise = self.objective.noise(before.loss)
        record = after.loss < state["best_loss"] - noise or after.grad_norm < state["best_grad"]
        if after.loss < state["best_loss"] - noise:
            state["best_loss"] = after.loss
        state["best_grad"] = min(state["best_grad"], after.grad_norm)

        # The step is measured only once the loss has all but settled, to spare the usual iteration.
        settled = change <= max(noise, epsilon * (state["first_loss"] - after.loss))
        state["settled"] += settled
        move = largest((after.x - before.x) / self._scale(after)) if settled else math.inf
        ratio = after.grad_norm / before.grad_norm if before.grad_norm else 1.0
        arrived = change <= noise and ratio > 0.25 and min(state["ratios"]) < _FAST
        state["ratios"] = [state["ratios"][-1], ratio]
        if move <= 4 * epsilon or arrived:
            state["idle"] = max(state["idle"] + 1, _PROBE_AFTER[0])
        elif record:
            state.update(idle=0, probed=0, failures=0)
        elif change <= noise or move <= epsilon ** (2 / 3):
            state["idle"] += 1

        if after.loss < 0 and after.x_norm > state["reach"] / epsilon**2:
            self._conclude_unbounded(after)
        elif after.loss - state["first_loss"] > max(abs(state["first_loss"]), state["first_change"]) / epsilon**2:
            self._conclude_diverged(after)
        elif (tolerance := self.tolerance_change or 0) > 0:
            # The change in the largest parameter is already known, and usually rules this test out.
            near = abs(after.x_norm - before.x_norm) < tolerance
            size, what = min((change, "loss"), (largest(after.x - before.x) if near else math.inf, "parameters"))
            if size < tolerance:
                self._conclude(
                    Status.CONVERGED,
                    f"Converged: the {what} changed by {size:.2e}, below tolerance_change={tolerance:g}. "
                    f"The gradient norm is {after.grad_norm:.2e}.",
                )

    def verdict(self, point: Point) -> Stop | None:
        """The reason to stop at `point`, if there is one."""
        state = self.state
        due = max((idle for idle in _PROBE_AFTER if idle <= state["idle"]), default=0)
        if point.grad_norm <= max(self.tolerance_grad or 0, 0):
            limit = "zero" if self.tolerance_grad is None else f"within tolerance_grad={self.tolerance_grad:g}"
            self._conclude(Status.CONVERGED, f"Converged: the gradient norm {point.grad_norm:.2e} is {limit}.")
        elif state["stop"] is None and self._is_underflowing(point):
            self._conclude_at_floor(point, f"the loss {point.loss:.2e} is about to underflow")
        elif state["stop"] is None and state["idle"] >= max(_PATIENCE, state["iterations"] // 4):
            self._judge(point)
        elif state["stop"] is None and due > state["probed"]:
            self._check_floor(point, max(due**2 * self._epsilon, _LEAST_LIMIT))
            state["probed"] = due
        elif state["stop"] is None and state["settled"] >= state["routine_probe"]:
            self._check_floor(point, 3 * self._epsilon)
            state["routine_probe"] *= 2
        return None if state["stop"] is None else Stop(Status(state["stop"][0]), state["stop"][1])

    def _is_underflowing(self, point: Point) -> bool:
        limits, fall = torch.finfo(point.x.dtype), self.state["first_loss"] - point.loss
        reachable = point.grad_norm * max(point.x_norm, 1)
        return abs(point.loss) < limits.tiny / limits.eps**2 and reachable < self._epsilon * fall

    @property
    def confirmed(self) -> bool:
        """Whether the verdict stands even against negative curvature."""
        return self.state["confirmed"] or self.state["stop"][0] in (Status.UNBOUNDED.value, Status.DIVERGED.value)

    def confirm(self) -> None:
        self.state["confirmed"] = True

    def failed(self, point: Point, restarted: bool) -> bool:
        """Note a search that found no step. Returns whether the method should start afresh."""
        if restarted or self.state["failures"] + 1 >= _MAX_FAILURES:
            self._judge(point)
        else:
            self._check_floor(point, max(_PROBE_AFTER[0] ** 2 * self._epsilon, _LEAST_LIMIT))
            self.state["failures"] += 1
        return self.state["stop"] is None

    def _scale(self, point: Point) -> Tensor:
        """The size of each coordinate. Where it began lends one to a coordinate that tends to zero."""
        scale = point.x.abs().add_(self.state["origin"], alpha=math.sqrt(self._epsilon))
        return scale.masked_fill_(scale == 0, max(point.x_norm, 1))

    def _check_floor(self, point: Point, limit: float, final: bool = False) -> Probe | None:
        """Conclude if a relative change of `limit` in the parameters accounts for the gradient."""
        found = probe(self.objective, point, self._scale(point), limit / 3)
        if found is None:
            return None
        span = abs(point.loss) + abs(self.state["first_loss"] - point.loss)
        if found.noise > math.sqrt(self.objective.epsilon) * span:
            again = self.objective.evaluate(point.x, record=False).loss
            if not abs(again - point.loss) <= math.sqrt(self.objective.epsilon) * span:
                self._conclude(
                    Status.SEARCH_FAILED,
                    f"No step found: the closure gave {point.loss:.6g} and then {again:.6g} at the same point. "
                    "Draw batches and random points outside the closure, or from torch's default generator.",
                )
                return found
        self.state["noise"] = self.objective.measured_noise = 4 * found.noise
        sixteen_bits = self.objective.epsilon > self._epsilon
        if sixteen_bits:
            return found
        if found.visible_distance <= limit and self._is_on_kink(point, limit, span):
            if final:
                self._conclude(
                    Status.SEARCH_FAILED,
                    f"No step found at a gradient norm of {point.grad_norm:.2e}: the gradient jumps here, so the "
                    "loss has a kink, which may or may not be its minimum. Use the l1 option or a smooth loss.",
                )
        elif found.distance <= limit:
            evidence = (
                f"a relative change of {found.distance:.1e} in the parameters accounts for it (limit {limit:.1e})"
            )
            self._conclude_at_floor(point, evidence)
        elif final and found.visible_distance <= limit:
            self._conclude_by_loss(point, limit, span)
        return found

    def _conclude_by_loss(self, point: Point, limit: float, span: float) -> None:
        """No one coordinate can lower the loss measurably. That is convergence, unless several together can."""
        objective, noise = self.objective, self.objective.noise(point.loss)
        fall, distance = 10 * max(noise, self._epsilon * span), math.sqrt(limit) * point.x_norm
        if objective.penalties.smooth and (lower := find_valley(objective, point, self._scale(point), fall, distance)):
            self._conclude(
                Status.STALLED,
                f"Stalled at the precision of {self._dtype} in a narrow valley: no step makes progress, yet the loss "
                f"is {point.loss - lower.loss:.1e} lower farther along it (rounding is {noise:.1e}). Centre and "
                f"scale the data or try Newton{self._wider_dtype}.",
            )
        else:
            self._conclude_at_floor(point, f"what it could still gain is within the loss's rounding, {noise:.1e}")

    def _is_on_kink(self, point: Point, limit: float, span: float) -> bool:
        """At a kink any nudge accounts for the gradient, but a far wider one does no more than that."""
        scale = self._scale(point)
        if largest(point.subgradient * scale) <= math.sqrt(self._epsilon) * span:
            return False
        wider = probe(self.objective, point, scale, 1000 * limit)
        return wider is not None and wider.distance > 30 * limit

    def _conclude_at_floor(self, point: Point, evidence: str) -> None:
        floor = f"the gradient norm {point.grad_norm:.2e} is as small as {self._dtype} can resolve: {evidence}"
        if self.tolerance_grad is None:
            self._conclude(Status.CONVERGED, f"Converged: {floor}.")
        else:
            self._conclude(
                Status.STALLED,
                f"Stalled at the precision of {self._dtype}, short of tolerance_grad={self.tolerance_grad:g}: "
                f"{floor}. Raise tolerance_grad or leave it unset{self._wider_dtype}.",
            )

    def _judge(self, point: Point) -> None:
        """Give the last word on a run that can go no farther."""
        state, epsilon = self.state, self._epsilon
        limits = torch.finfo(point.x.dtype)
        fall = state["first_loss"] - point.loss
        if point.loss < -limits.max * epsilon and fall > abs(state["first_loss"]) / epsilon:
            return self._conclude_unbounded(point)
        limit = epsilon ** (2 / 3)
        found = self._check_floor(point, limit, final=True)
        if state["stop"] is not None:
            return None
        if point.loss < 0 and point.x_norm > state["reach"] / epsilon:
            return self._conclude_unbounded(point)
        if -fall > abs(state["first_loss"]) + self.objective.noise(point.loss):
            return self._conclude_diverged(point)
        sixteen_bits = self.objective.epsilon > epsilon
        if not sixteen_bits and (fault := find_fault(self.objective, point, self._scale(point))):
            return self._conclude(
                Status.SEARCH_FAILED, f"No step found at a gradient norm of {point.grad_norm:.2e}: {fault}."
            )
        distance = math.inf if found is None else found.visible_distance
        return self._conclude(
            Status.STALLED,
            f"Stalled at the precision of {self._dtype}: no step makes progress, yet the gradient norm "
            f"{point.grad_norm:.2e} puts the parameters {distance:.1e} from stationary (relative; limit "
            f"{limit:.1e}). Rescale the problem or try another method{self._wider_dtype}.",
        )

    def _conclude_unbounded(self, point: Point) -> None:
        self._conclude(
            Status.UNBOUNDED,
            f"Unbounded below: the loss fell from {self.state['first_loss']:.3g} to {point.loss:.3g} as the "
            f"parameters grew to {point.x_norm:.2e}. Check the sign of the loss, or add weight_decay or bounds.",
        )

    def _conclude_diverged(self, point: Point) -> None:
        self._conclude(
            Status.DIVERGED,
            f"Diverged: the loss rose from {self.state['first_loss']:.3g} to {point.loss:.3g}. "
            "Lower lr, or use a line search.",
        )

    @property
    def _dtype(self) -> str:
        return str(self.objective.traits.coarsest).removeprefix("torch.")

    @property
    def _wider_dtype(self) -> str:
        return "" if self._dtype == "float64" else ", or use float64"
