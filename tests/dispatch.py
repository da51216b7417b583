"""Logs the operations that reach torch's dispatcher, and looks up their kernels in torch's list."""

from functools import cache
from importlib.resources import files

import torch
import yaml
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

BACKENDS = {
    torch.sparse_coo: "SparseCUDA",
    torch.sparse_csr: "SparseCsrCUDA",
    torch.sparse_csc: "SparseCsrCUDA",
}


@cache
def _operations():
    text = (
        files("torchgen").joinpath("packaged/ATen/native/native_functions.yaml").read_text("utf-8")
    )
    return {
        entry["func"].split("(")[0]: entry
        for entry in yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    }


def has_kernel(name, backend):
    entry = _operations()[name]
    keys = {key.strip() for listed in entry.get("dispatch", ()) for key in listed.split(",")}
    if backend in keys or any(key.startswith("Composite") for key in keys):
        return True
    if "structured_delegate" in entry:
        return has_kernel(entry["structured_delegate"], backend)
    return backend == "CUDA" if "ufunc_inner_loop" in entry else not keys


class Dispatched(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.needs, self.in_float64 = set(), set()
        self.largest_bytes = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if func.namespace == "aten":
            # A factory has no sparse input, and names its layout instead.
            layouts = [getattr(leaf, "layout", leaf) for leaf in tree_leaves((args, kwargs))]
            sparse = [
                backend
                for layout, backend in BACKENDS.items()
                if any(each is layout for each in layouts)
            ]
            self.needs.add(
                (name := func.name().removeprefix("aten::"), max(sparse, default="CUDA"))
            )
            if getattr(result, "dtype", None) is torch.float64:
                self.in_float64.add(name)
            if isinstance(result, torch.Tensor) and result.layout is torch.strided:
                self.largest_bytes = max(self.largest_bytes, result.untyped_storage().nbytes())
        return result

    def without_cuda_kernel(self):
        return {
            (name, backend)
            for name, backend in self.needs
            if name in _operations() and not has_kernel(name, backend)
        }
