"""Fits ridge logistic regression with every optimizer through one closure, and compares them."""

import argparse
import bz2
import codecs
import gzip
import io
import re
import unicodedata
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_breast_cancer, load_svmlight_file

import torchsecond as ts

parser = argparse.ArgumentParser(prog="scripts/demo", description=__doc__)
parser.add_argument(
    "libsvm", nargs="?", help="a LIBSVM file with two classes; by default, the breast cancer data"
)
parser.add_argument(
    "--max-eval", type=int, default=500, help="closure calls for each optimizer (default 500)"
)
parser.add_argument(
    "--plot", type=Path, default=Path("output/demo.png"), help="where to save the plot"
)
arguments = parser.parse_args()


def tidied(raw):
    """The file as plain ASCII, whatever its encoding, quoting, padding and separators."""
    marks = {
        codecs.BOM_UTF32_LE: "utf-32",
        codecs.BOM_UTF16_LE: "utf-16",
        codecs.BOM_UTF16_BE: "utf-16",
    }
    unmarked = (
        "utf-16-le" if raw[1:2] == b"\0" else "utf-16-be" if raw[:1] == b"\0" else "utf-8-sig"
    )
    text = raw.decode(
        next((name for mark, name in marks.items() if raw.startswith(mark)), unmarked), "replace"
    )
    lines = []
    for number, line in enumerate(
        unicodedata.normalize("NFKC", text).replace("−", "-").splitlines(), 1
    ):
        line = re.sub(r'[";\x1a\ufeff\u200b]|,(?!\d+([\s;"]|$))', " ", line.split("#")[0])
        fields = line.replace(",", ".").split()  # The commas that are left are decimal ones.
        if fields and not re.fullmatch(
            r"[-+.\deE]+( \d+:\S+)*", " ".join(fields).replace("qid:", "0:")
        ):
            raise ValueError(f"line {number} begins {line.strip()[:30]!r}")
        lines.append(" ".join(fields))
    return io.BytesIO("\n".join(lines).encode())


if arguments.libsvm is None:
    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features.mean(0)) / features.std(0)
else:
    try:
        opener = {".gz": gzip.open, ".bz2": bz2.open}.get(Path(arguments.libsvm).suffix, open)
        with opener(arguments.libsvm, "rb") as file:
            features, labels = load_svmlight_file(tidied(file.read()))
    except (OSError, ValueError) as error:
        parser.error(
            f"cannot read {arguments.libsvm}: {error}. Each line should read like `+1 3:0.5 7:1`."
        )
    if len(np.unique(labels)) != 2 or not np.isfinite(features.data).all():
        parser.error(f"{arguments.libsvm} must hold exactly two classes, and finite features.")
    if np.prod(features.shape, dtype=float) > 2**28:
        parser.error(
            f"{features.shape} is too large for this dense demo. ts.fit_glm takes sparse designs."
        )
    features = features.toarray()
X, y = torch.from_numpy(features), torch.from_numpy(labels == labels.max())
w = torch.zeros(X.shape[1], dtype=torch.float64, requires_grad=True)


def closure():
    optimizer.zero_grad()
    loss = ts.losses.logistic(X @ w, y, reduction="sum")
    loss.backward()
    return loss


# Only the stochastic methods need a step size. 1/L is safe for SGD.
lipschitz = torch.linalg.matrix_norm(X, 2).item() ** 2 / 4 + 1
steps = {ts.SGD: {"lr": 1 / lipschitz, "momentum": 0.9}, ts.Adagrad: {"lr": 0.5}}
methods = [
    ts.GradientDescent,
    ts.Nesterov,
    ts.BarzilaiBorwein,
    ts.NonlinearCG,
    ts.LBFGS,
    ts.BFGS,
    ts.SR1,
]
methods += [
    ts.DiagonalNewton,
    ts.Newton,
    ts.HessianFree,
    ts.GaussNewton,
    ts.LevenbergMarquardt,
    ts.FisherScoring,
]
methods += [ts.CoordinateDescent, *steps]

print(f"Ridge logistic regression on {X.shape[0]:,} rows and {X.shape[1]:,} features\n")
print(
    f"{'optimizer':<20}{'loss':>18}{'gradient':>10}"
    f"{'iterations':>12}{'evaluations':>13}{'seconds':>9}  status"
)
results = {}
for method in methods:
    w.detach().zero_()
    try:
        optimizer = method([w], weight_decay=1.0, **steps.get(method, {}))
    except ValueError as refusal:
        print(f"{method.__name__:<20}{refusal}")
        continue
    results[method.__name__] = result = optimizer.minimize(closure, max_eval=arguments.max_eval)
    print(
        f"{method.__name__:<20}{result.loss:18.9f}{result.grad_norm:10.1e}{result.iterations:12d}"
        f"{result.evaluations:13d}{result.history[-1].seconds:9.2f}  {result.status.value}",
        flush=True,
    )

arguments.plot.parent.mkdir(parents=True, exist_ok=True)
least = min(result.loss for result in results.values())
axes = ts.plot_convergence(results, minimum=least)
floor = 100 * torch.finfo(w.dtype).eps * least  # Below this, differences of losses are rounding.
axes.set(
    xscale="log",
    xlim=(1, None),
    ylim=(floor, None),
    title="Ridge logistic regression: one closure, every optimizer",
)
axes.figure.savefig(arguments.plot, dpi=120)
print(f"\nThe convergence plot is in {arguments.plot}.")
