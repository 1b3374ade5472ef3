"""PyTorch's tensors on the CPU, whose memory is shared wherever NumPy has their dtype."""

from typing import Any

import numpy as np
import scipy.sparse

from einop._intake.record import AsRecord, Record
from einop._intake.sparse import CooTensor
from einop._support.arrays import Array, is_instance


def recognises(source: Any) -> bool:
    return is_instance(source, "torch", "Tensor")


def record(source: Any, as_record: AsRecord) -> Record:
    import torch

    if source.device.type != "cpu":
        raise TypeError(f"the tensor is on the device {source.device}; move it with .cpu()")
    tensor = source.detach()
    if tensor.layout == torch.strided:
        return as_record(_ndarray(tensor))
    if tensor.is_mkldnn:
        return as_record(_ndarray(tensor.to_dense()))
    shape = tuple(tensor.shape)
    if tensor.layout in (torch.sparse_csr, torch.sparse_csc) and tensor.ndim == 2:
        if tensor.layout == torch.sparse_csr:
            kind, indices = scipy.sparse.csr_array, (tensor.col_indices(), tensor.crow_indices())
        else:
            kind, indices = scipy.sparse.csc_array, (tensor.row_indices(), tensor.ccol_indices())
        values = _ndarray(tensor.values())
        values = values.astype(np.float32) if values.dtype == np.float16 else values
        return as_record(kind((values, *(own.numpy() for own in indices)), shape=shape))
    listed = tensor.to_sparse_coo().coalesce()
    return as_record(_entry_by_entry(_ndarray(listed.values()), listed.indices().numpy(), shape))


def _ndarray(tensor: Any) -> Array:
    import torch

    if tensor.is_quantized:
        tensor = tensor.dequantize()
    elif tensor.dtype == torch.complex32:
        tensor = tensor.to(torch.complex64)
    elif tensor.is_floating_point() and tensor.itemsize < 4 and tensor.dtype != torch.float16:
        tensor = tensor.float()
    values: Array = tensor.resolve_conj().resolve_neg().numpy()
    return values


def _entry_by_entry(values: Array, indices: Array, shape: tuple[int, ...]) -> CooTensor:
    """A hybrid tensor has a dense block at each index."""
    if values.ndim == 1:
        return CooTensor(values, indices, shape)
    which, *within = values.nonzero()
    return CooTensor(values[which, *within], np.vstack([indices[:, which], *within]), shape)
