"""The error for a loss that has no Gauss-Newton matrix."""

from typing import NoReturn


def refuse_loss(fault: str, remedy: str = "") -> NoReturn:
    """Raise a ValueError that names the fault, any way to rewrite the loss, and other methods."""
    advice = f"{remedy}; or use" if remedy else "Use"
    raise ValueError(
        "Gauss-Newton curvature needs a smooth loss that is built row by row from a model's "
        f"outputs, but {fault}. {advice} Newton or HessianFree, which take any smooth loss, or "
        "LBFGS."
    )
