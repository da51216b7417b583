"""Shows one block of memory as a tensor of the host or of the device. Nothing is copied."""

import torch

from tests.simulation import NAME

HOST = torch.device("cpu")
DEVICE = torch.device(NAME, 0)
aten = torch.ops.aten


def is_on_device(value):
    return isinstance(value, torch.Tensor) and value.device == DEVICE


def run_kernel_of(backend, operation, *args, **kwargs):
    """Call another backend's kernel on device tensors.

    That is safe if the kernel touches only sizes and pointers.
    """
    keys = torch._C.DispatchKeySet(getattr(torch._C.DispatchKey, backend))
    return operation.redispatch(keys, *args, **kwargs)


def device_storage(host_storage):
    storage = torch._C._construct_storage_from_data_pointer(
        host_storage.data_ptr(), DEVICE, host_storage.nbytes()
    )
    storage.host = host_storage  # It owns the memory.
    return storage


def _host_storage(storage):
    if hasattr(storage, "host"):
        return storage.host
    return torch._C._construct_storage_from_data_pointer(storage.data_ptr(), HOST, storage.nbytes())


def host_view(value):
    """View a device tensor as a host tensor, and map the device to the host.

    Anything else is returned as it is.
    """
    if isinstance(value, torch.device):
        return HOST
    if not is_on_device(value):
        return value
    if value.layout is not torch.strided:
        return _sparse_view(value, host_view, HOST)
    view = torch.empty(0, dtype=value.dtype, device=HOST)
    view.set_(
        _host_storage(value.untyped_storage()), value.storage_offset(), value.shape, value.stride()
    )
    torch._C._set_conj(view, value.is_conj())
    torch._C._set_neg(view, value.is_neg())
    return view


def device_view(value):
    """A host tensor as the device's. Anything else is returned as it is."""
    if not isinstance(value, torch.Tensor):
        return value
    if value.layout is not torch.strided:
        return _sparse_view(value, device_view, DEVICE)
    return _point_at(torch._C._acc.create_empty_tensor((0,), value.dtype), value)


def follow(tensor, view):
    """Update a device tensor after an in-place operation, which may have resized its host view."""
    if tensor.layout is not torch.strided:
        torch._C.TensorBase.data.__set__(tensor, device_view(view))
    elif (tensor.data_ptr(), tensor.shape, tensor.stride()) != (
        view.data_ptr(),
        view.shape,
        view.stride(),
    ):
        _point_at(tensor, view)


def _point_at(tensor, view):
    storage = device_storage(view.untyped_storage())
    set_storage = aten.set_.source_Storage_storage_offset
    return run_kernel_of(
        "CPU", set_storage, tensor, storage, view.storage_offset(), view.shape, view.stride()
    )


def _sparse_view(sparse, view_of, device):
    options = {"dtype": sparse.dtype, "layout": sparse.layout, "device": device}
    if sparse.layout is torch.sparse_coo:
        sizes = sparse.sparse_dim(), sparse.dense_dim(), sparse.shape
        parts = view_of(sparse._indices()), view_of(sparse._values())
        is_coalesced = sparse.is_coalesced()
        return aten._sparse_coo_tensor_with_dims_and_tensors(
            *sizes, *parts, **options, is_coalesced=is_coalesced
        )
    if sparse.layout is torch.sparse_csr:
        parts = sparse.crow_indices(), sparse.col_indices(), sparse.values()
    else:
        parts = sparse.ccol_indices(), sparse.row_indices(), sparse.values()
    return aten._sparse_compressed_tensor_unsafe(*map(view_of, parts), sparse.shape, **options)
