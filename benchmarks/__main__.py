"""Runs the benchmarks, and writes tables, JSON and plots."""

import argparse
import importlib
import json
import math
import os
import platform
import re
import sys
import traceback
import warnings
from importlib.metadata import version
from pathlib import Path

import matplotlib
import torch

from benchmarks.harness import Row, Settings, processor_ticks

CASES = (
    "lbfgs",
    "newton",
    "levenberg_marquardt",
    "architectures",
    "pinn",
    "wide_pinns",
    "mini_batches",
    "curves",
    "minima",
    "glm",
    "tables",
    "stochastic",
    "scaling",
    "classic",
    "accuracy",
    "libraries",
)
CPU_CASES = ("accuracy", "libraries")
PACKAGES = (
    "torch numpy scipy scikit-learn statsmodels glum lmfit optimistix pytorch-minimize torchzero"
)
PACKAGES += " torch-levenberg-marquardt pytorch-optimizer"
HEADER = "| Case | Against | Ours | Theirs | Unit | Ratio | Target |\n|---|---|--:|--:|---|--:|---|"
# A thread that waits for a stalled one magnifies the loss, so even this much distorts the ratios.
_MOST_STOLEN = 0.03


def describe_machine(device: str) -> dict[str, str]:
    listing = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    machine = {
        "processor": f"{model[1] if model else platform.processor()}, {os.cpu_count()} cores",
        "torch threads": str(torch.get_num_threads()),
        "device": device,
        "float32 products": torch.get_float32_matmul_precision(),
        "Python": platform.python_version(),
    }
    if torch.device(device).type == "cuda":
        machine["GPU"] = torch.cuda.get_device_name(device)
        machine["CUDA"] = str(torch.version.cuda)
        machine["cuDNN"] = str(torch.backends.cudnn.version())
    return machine | {package: version(package) for package in PACKAGES.split()}


def number_text(value: float) -> str:
    if math.isinf(value):
        return "never"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def table_line(row: Row, quick: bool) -> str:
    ratio = "∞" if math.isinf(row.ratio) else number_text(row.ratio)
    verdict = ""
    if row.target is not None and not quick:
        verdict = f"{row.target:g}: {'met' if row.ratio >= row.target else 'MISSED'}"
    cells = [row.case, row.against, number_text(row.ours), number_text(row.theirs), row.unit]
    return f"| {' | '.join([*cells, ratio, verdict])} |"


class Report:
    """Printed as it grows, and saved after each case, so that an interrupted run keeps it."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._machine = describe_machine(settings.device)
        self._lines: list[str] = []
        self._results: dict[str, list[dict[str, object]]] = {}
        self.errors: dict[str, str] = {}
        self._say("; ".join(f"{name}: {value}" for name, value in self._machine.items()))

    def _say(self, line: str) -> None:
        self._lines.append(line)
        print(line, flush=True)

    def run_case(self, case: str) -> None:
        """An error in it goes into the report: on a new device, that is what matters most."""
        self._say(f"\n## {case}\n\n{HEADER}")
        before = processor_ticks()
        try:
            for row in importlib.import_module(f"benchmarks.cases.{case}").run(self._settings):
                self._say(table_line(row, self._settings.quick))
                entry = {
                    key: None if value == math.inf else value
                    for key, value in row._asdict().items()
                }
                self._results.setdefault(case, []).append(entry)
        except Exception:
            self.errors[case] = traceback.format_exc()
            self._say(f"\nThe case failed.\n\n```\n{self.errors[case]}```")
        worked, stolen = (end - start for start, end in zip(before, processor_ticks()))
        if stolen > _MOST_STOLEN * worked:
            self._say(
                f"\nThe host withheld {stolen / (worked + stolen):.0%} of the processor. "
                "Rerun for sound times."
            )
        self._save()

    def _save(self) -> None:
        settings = self._settings
        data = {
            "machine": self._machine,
            "quick": settings.quick,
            "results": self._results,
            "errors": self.errors,
        }
        (settings.output / "results.md").write_text("\n".join(self._lines) + "\n", encoding="utf-8")
        (settings.output / "results.json").write_text(json.dumps(data, indent=1))


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument(
        "--device", default="cpu", help="any that torch knows, such as cuda or cuda:1"
    )
    parser.add_argument(
        "--backend", metavar="MODULE", help="import this first, if it adds the device to torch"
    )
    parser.add_argument(
        "--quick", action="store_true", help="smaller problems and one round; targets do not apply"
    )
    parser.add_argument(
        "--only", nargs="+", choices=CASES, help="by default, all that can run on the device"
    )
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    parser.add_argument("--output", type=Path, default=Path("output/benchmarks"))
    arguments = parser.parse_args()
    settings = Settings(
        arguments.device, arguments.quick, arguments.data, arguments.output, arguments.backend
    )
    try:
        settings.use_device()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0].rstrip(".")
        parser.error(
            f"torch cannot use {settings.device}: {cause}. "
            "Install a build for it, or pass --device cpu."
        )
    possible = [case for case in CASES if settings.device == "cpu" or case not in CPU_CASES]
    cases = arguments.only or possible
    if impossible := [case for case in cases if case not in possible]:
        parser.error(f"{impossible[0]} runs only on the CPU. Leave it out, or pass --device cpu.")
    settings.output.mkdir(parents=True, exist_ok=True)
    matplotlib.use("Agg")
    warnings.filterwarnings("ignore", module="sklearn|glum|torchzero|torchmin")

    report = Report(settings)
    for case in cases:
        report.run_case(case)
    print(f"\nThe report is {settings.output / 'results.md'}. JSON and plots are beside it.")
    if report.errors:
        sys.exit(f"These cases failed: {', '.join(report.errors)}.")


if __name__ == "__main__":
    main()
