"""A second torch device that computes on the CPU, refuses to mix devices, and counts launches and host waits.

It relies on a private torch API and cannot be removed again, so import it only in a process of its own.
"""

import collections
import contextlib

import torch
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("standin")
torch.standin.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
torch.standin.manual_seed_all = lambda seed: None
torch.standin._is_in_bad_fork = lambda: False
DEVICE = torch.device("standin", 0)

aten = torch.ops.aten
_MAY_MIX = {aten.copy_, aten._to_copy, aten.index, aten.index_put_, aten.index_put}
_WAITS = {aten._local_scalar_dense, aten.item, aten.is_nonzero, aten.nonzero, aten.masked_select}
# Those of our operations that CUDA's autocast runs in half precision, and in float32.
_HALF = "conv2d linear matmul mm bmm addmm baddbmm scaled_dot_product_attention lstm.input gru.input"
_FULL = "layer_norm group_norm softmax.int exp log log1p log10 binary_cross_entropy_with_logits"

_counts = collections.Counter()
largest_tensor_bytes = None
"""Set this to make the device run out of memory."""


@contextlib.contextmanager
def counting():
    """Yields a counter of `launches` (operations other than views) and `waits` (copies to the host)."""
    _counts.clear()
    counts = collections.Counter()
    yield counts
    counts.update(_counts)


class OnDevice(torch.Tensor):
    @staticmethod
    def __new__(cls, held):
        with torch.inference_mode(held.is_inference()):
            self = torch.Tensor._make_wrapper_subclass(
                cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
            )
        self.held = held
        return self

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _run(op, args, kwargs or {})


def _check_devices(op, arguments):
    if any(isinstance(leaf, torch.Tensor) and leaf.is_cpu and leaf.dim() for leaf in tree_leaves(arguments)):
        raise RuntimeError(f"{op}: expected all tensors to be on the same device")


def _run(op, args, kwargs):
    op = aten.convolution.default if op is aten.convolution_overrideable.default else op
    leaves, name = tree_leaves((args, kwargs)), op.overloadpacket
    if name not in _MAY_MIX:
        _check_devices(op, leaves)
    to_host = any(isinstance(leaf, torch.device) and leaf.type == "cpu" for leaf in leaves)
    to_host |= name is aten.copy_ and not isinstance(args[0], OnDevice)
    _counts["waits"] += name in _WAITS or to_host
    _counts["launches"] += not op.is_view

    def unwrapped(leaf):
        return torch.device("cpu") if isinstance(leaf, torch.device) else getattr(leaf, "held", leaf)

    result = op(*tree_map(unwrapped, args), **tree_map(unwrapped, kwargs))
    if to_host:
        return result.clone() if name is aten.to else result
    given = {id(leaf.held): leaf for leaf in leaves if isinstance(leaf, OnDevice)}

    def wrapped(tensor):
        if id(tensor) in given and given[id(tensor)].shape == tensor.shape:
            return given[id(tensor)]
        if largest_tensor_bytes and not op.is_view and tensor.nbytes > largest_tensor_bytes:
            raise torch.OutOfMemoryError("The stand-in device is out of memory.")
        return OnDevice(tensor)

    return tree_map_only(torch.Tensor, wrapped, result)


def _operator(name):
    packet, _, overload = name.partition(".")
    return getattr(getattr(aten, packet), overload or "default")


def _copy_from(source, target, non_blocking=False):
    getattr(target, "held", target).copy_(getattr(source, "held", source))
    return target


def _differentiated_on_the_cpu(op):
    """For operations whose backward pass a real device's own library provides."""

    def run(*args, **kwargs):
        _check_devices(op, (args, kwargs))
        args, kwargs = tree_map_only(torch.Tensor, torch.Tensor.cpu, (args, kwargs))
        return tree_map_only(torch.Tensor, lambda tensor: tensor.to(DEVICE), op(*args, **kwargs))

    return run


def _autocast(op, is_half):
    def run(*args, **kwargs):
        dtype = torch.get_autocast_dtype("standin") if is_half else torch.float32
        args, kwargs = tree_map_only(OnDevice, lambda x: x.to(dtype) if x.is_floating_point() else x, (args, kwargs))
        with torch.autocast("standin", enabled=False):
            return op(*args, **kwargs)

    return run


_library, _fallbacks = torch.library.Library("aten", "IMPL"), torch.library.Library("_", "IMPL")
_library.impl("_copy_from", _copy_from, "PrivateUse1")
for _name in "empty.memory_format", "empty_strided", "arange", "arange.start", "arange.start_step":
    _library.impl(_name, lambda *args, op=_operator(_name), **kwargs: _run(op, args, kwargs), "PrivateUse1")  # noqa: B008
for _name in "conv2d", "lstm.input", "gru.input", "scaled_dot_product_attention":
    _library.impl(_name, _differentiated_on_the_cpu(_operator(_name)), "AutogradPrivateUse1")
_fallbacks.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
for _name in f"{_HALF} {_FULL}".split():
    _library.impl(_name, _autocast(_operator(_name), _name in _HALF.split()), "AutocastPrivateUse1")
