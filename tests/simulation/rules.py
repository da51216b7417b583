"""What CUDA refuses, where it makes the host wait, and where it rounds."""

import random
from contextlib import contextmanager

import torch

from tests.simulation import NAME
from tests.simulation.counting import count
from tests.simulation.memory import host_view, is_on_device

HostGenerator = torch.Generator

_INDEXING = {"index", "_index_put_impl_"}
# Besides the pointwise operations, these take a host tensor of no dimensions.
_TAKING_HOST_SCALARS = {
    "fill_",
    "masked_fill_",
    "index_fill_",
    "_index_put_impl_",
    "_foreach_add_",
    "_foreach_mul_",
}
_PRODUCTS = {"mm", "bmm", "addmm", "addmm_", "baddbmm", "baddbmm_", "addmv", "addmv_", "dot"}
_WAITING = {
    "_coalesce",
    "_linalg_eigh",
    "_linalg_svd",
    "_local_scalar_dense",
    "_to_sparse",
    "_to_sparse_csr",
    "_unique2",
    "bincount",
    "equal",
    "linalg_eig",
    "masked_select",
    "nonzero",
    "repeat_interleave",
    "unique_consecutive",
    "unique_dim",
}
# cuBLAS may give a thinner product to a kernel without TF32.
_LEAST_SIDE_FOR_TF32 = 8
# TF32 keeps 10 of float32's 23 bits of fraction.
_DROPPED_BITS = 13

_device_generators = {}
_unordered_operations = set()


class _GeneratorType(type):
    def __call__(cls, device="cpu"):
        generator = HostGenerator()
        if torch.device(device).type == NAME:
            _device_generators[generator._cdata] = generator
        return generator

    def __instancecheck__(cls, value):
        return isinstance(value, HostGenerator)


class Generator(metaclass=_GeneratorType):
    """Stands in for `torch.Generator`.

    It makes host generators, and records which of them were requested for the device.
    """


def check_call(operation, name, args, kwargs, leaves):
    """Raise what CUDA would raise, and count the call's waits and uploads.

    `leaves` are all of the call's arguments, flattened.
    """
    indices = [index for index in args[1] if index is not None] if name in _INDEXING else []
    for leaf in leaves:
        if isinstance(leaf, HostGenerator) and leaf._cdata not in _device_generators:
            raise RuntimeError(f"Expected a '{NAME}' device type for generator but found 'cpu'")
        if not isinstance(leaf, torch.Tensor) or is_on_device(leaf):
            continue
        if any(leaf is index for index in indices):
            count("uploads", name)
        elif not _is_allowed_host_scalar(leaf, operation, name, args, kwargs):
            raise RuntimeError(
                "Expected all tensors to be on the same device, "
                f"but {operation} got {NAME}:0 and cpu"
            )

    _check_support(name, args, kwargs)
    has_mask = any(is_on_device(index) and index.dtype is torch.bool for index in indices)
    if name in _WAITING or has_mask:
        count("waits", name)


def _is_allowed_host_scalar(tensor, operation, name, args, kwargs):
    is_written = tensor is kwargs.get("out") or (name.endswith("_") and tensor is args[0])
    takes_scalars = name in _TAKING_HOST_SCALARS or torch.Tag.pointwise in operation.tags
    return tensor.ndim == 0 and takes_scalars and not is_written


def _check_support(name, args, kwargs):
    if name in _PRODUCTS and not (args[0].is_floating_point() or args[0].is_complex()):
        raise RuntimeError(f"{name} is not implemented on CUDA for {args[0].dtype}")
    if name == "linalg_lstsq" and kwargs.get("driver") not in (None, "gels"):
        raise RuntimeError(
            "torch.linalg.lstsq: `driver` other than `gels` is not supported on CUDA"
        )
    if name == "binary_cross_entropy":
        probabilities = host_view(args[0])
        if not ((probabilities >= 0) & (probabilities <= 1)).all():
            raise torch.AcceleratorError("CUDA error: device-side assert triggered")


def with_tf32_factors(name, args):
    """The host arguments, with a product's or convolution's factors rounded if TF32 is enabled."""
    places = [
        place
        for place, arg in enumerate(args)
        if isinstance(arg, torch.Tensor)
        and arg.dtype is torch.float32
        and arg.ndim > 1
        and arg.layout is torch.strided
    ]
    if name in _PRODUCTS:
        places = places[-2:]
        is_thin = any(min(args[place].shape[-2:]) < _LEAST_SIDE_FOR_TF32 for place in places)
        rounds = not is_thin and torch.backends.cuda.matmul.fp32_precision == "tf32"
    else:
        cudnn = torch.backends.cudnn
        rounds = (
            name.startswith("convolution") and cudnn.enabled and cudnn.conv.fp32_precision == "tf32"
        )
    if not rounds:
        return args
    return [_rounded_to_tf32(arg) if place in places else arg for place, arg in enumerate(args)]


def _rounded_to_tf32(tensor):
    unit = 1 << _DROPPED_BITS
    bits = tensor.view(torch.int32) + unit // 2
    return (bits & -unit).view(torch.float32)


@contextmanager
def unordered(*names):
    """Make the last bit of these operations' results vary between calls, as atomic sums do."""
    _unordered_operations.update(names)
    try:
        yield
    finally:
        _unordered_operations.clear()


def blur_if_unordered(name, result):
    if name in _unordered_operations and result.is_floating_point():
        generator = HostGenerator().manual_seed(random.getrandbits(60))
        signs = torch.empty_like(result).random_(-1, 2, generator=generator)
        result.mul_(1 + signs * torch.finfo(result.dtype).eps)
