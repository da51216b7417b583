"""Registers the device on import.

Each operation checks CUDA's rules, and then runs the CPU's kernel on the same memory.
"""

from contextlib import nullcontext
from functools import partial

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from tests.simulation import NAME

_setup_privateuseone_for_python_backend(NAME)

from tests.simulation import fused, memory, rules  # noqa: E402  They name the device.
from tests.simulation.counting import count  # noqa: E402

_NOT_LAUNCHED = {"empty", "empty_strided", "resize_", "_local_scalar_dense"}
# These touch only sizes and pointers, so the CPU's kernel can take device tensors.
_DENSE_VIEWS = {
    "as_strided",
    "view",
    "_reshape_alias",
    "unfold",
    "view_as_real",
    "view_as_complex",
    "is_set_to",
    "set_",
}
_SPARSE_VIEWS = {
    "_coalesced_",
    "_indices",
    "_nnz",
    "_sparse_coo_tensor_with_dims",
    "_sparse_coo_tensor_with_dims_and_tensors",
    "_values",
    "ccol_indices",
    "col_indices",
    "crow_indices",
    "dense_dim",
    "indices",
    "is_coalesced",
    "row_indices",
    "sparse_dim",
    "values",
}
# torch would compose these from other operations, but a GPU runs each as one.
_WHOLE = {"copy_", "convolution", "convolution_backward", *fused.KERNELS}


class _Kernel:
    """The device's kernel for one operation."""

    def __init__(self, operation):
        self._operation = operation
        self._name = operation.overloadpacket.__name__

    def __call__(self, *args, **kwargs):
        name = self._name
        leaves = _leaves([*args, *kwargs.values()])
        if name == "copy_" and memory.is_on_device(args[0]) != memory.is_on_device(args[1]):
            count("uploads" if memory.is_on_device(args[0]) else "waits", name)
        else:
            rules.check_call(self._operation, name, args, kwargs, leaves)
            if name not in _NOT_LAUNCHED:
                count("launches", name)

        views = {id(leaf): memory.host_view(leaf) for leaf in leaves}
        host_args = _mapped(lambda leaf: views[id(leaf)], args)
        host_kwargs = {
            key: _mapped(lambda leaf: views[id(leaf)], value) for key, value in kwargs.items()
        }
        result = self._host_kernel(args)(*rules.with_tf32_factors(name, host_args), **host_kwargs)
        rules.blur_if_unordered(name, result)

        if self._operation._schema.is_mutable:
            for tensor in filter(memory.is_on_device, leaves):
                memory.follow(tensor, views[id(tensor)])
        given = {id(views[id(leaf)]): leaf for leaf in leaves if isinstance(leaf, torch.Tensor)}
        return _mapped(
            lambda value: given[id(value)] if id(value) in given else memory.device_view(value),
            result,
        )

    def _host_kernel(self, args):
        if self._name in fused.KERNELS:
            return fused.KERNELS[self._name]
        # A Python number that was passed in place of a tensor arrives here unwrapped, and may then
        # need another overload.
        for declared, value in zip(self._operation._schema.arguments, args):
            if isinstance(value, int | float | complex) and str(declared.type) == "Tensor":
                takes_numbers = torch._C._should_allow_numbers_as_tensors(self._name)
                return self._operation if takes_numbers else self._operation.overloadpacket
        return self._operation


def _leaves(values):
    leaves = []
    for value in values:
        leaves += value if isinstance(value, list | tuple) else [value]
    return leaves


def _mapped(function, value):
    if isinstance(value, list | tuple):
        mapped = [_mapped(function, part) for part in value]
        return mapped if isinstance(value, list) else tuple(mapped)
    return function(value)


def _register_kernels(library):
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    for full_name in torch._C._dispatch_get_all_op_names():
        namespace, _, rest = full_name.partition("::")
        name, _, overload = rest.partition(".")
        is_composite = (
            has_kernel(full_name, "CompositeImplicitAutograd") and name not in fused.KERNELS
        )
        if namespace != "aten" or is_composite:
            continue
        operation = getattr(getattr(torch.ops.aten, name), overload or "default")
        for backend, views in (
            ("CPU", _DENSE_VIEWS),
            ("SparseCPU", _SPARSE_VIEWS),
            ("SparseCsrCPU", _SPARSE_VIEWS),
        ):
            is_whole = backend == "CPU" and (name in _WHOLE or name.startswith("_foreach"))
            if not is_whole and not has_kernel(full_name, backend):
                continue
            is_view = name in views and rest != "set_"  # Without arguments, that one allocates.
            kernel = (
                partial(memory.run_kernel_of, backend, operation) if is_view else _Kernel(operation)
            )
            library.impl(operation, kernel, backend.replace("CPU", "PrivateUse1"))


def _fill_device_module():
    """Give the device's module the functions that torch expects, as `torch.cuda` has them.

    Random numbers come from the host's generator.
    """
    module = getattr(torch, NAME)
    module.get_rng_state = lambda device=None: torch.get_rng_state()
    module.set_rng_state = lambda state, device=None: torch.set_rng_state(state)
    module.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    module.device = lambda index: nullcontext()


def _route_storages_through_host():
    """The device has no allocator, so the host's copies, saves and loads whole storages."""
    storages = torch.UntypedStorage
    clone = storages.clone
    cpu = storages.cpu
    storages.clone = lambda self: (
        memory.device_storage(clone(self.host)) if hasattr(self, "host") else clone(self)
    )
    storages.cpu = lambda self: clone(self.host) if hasattr(self, "host") else cpu(self)

    def load(storage, location):
        return memory.device_storage(storage) if location.startswith(NAME) else None

    torch.serialization.register_package(0, lambda storage: None, load)


_library = torch.library.Library("aten", "IMPL")  # The kernels last as long as it does.
_register_kernels(_library)
_fill_device_module()
_route_storages_through_host()
torch.Generator = rules.Generator
# `Module.to` then keeps its Parameter objects, as it does for CUDA.
torch.__future__.set_swap_module_params_on_conversion(True)
