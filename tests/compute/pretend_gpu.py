"""A GPU for a machine that has none: it computes on the CPU, and refuses what a real one would refuse.

The `meta` device cannot serve, since it holds no values and training branches on them.
"""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

GPU = torch.device("mps")
# A real device allows these across devices, or they only ask about a tensor.
MAY_MIX = {"copy_", "_has_compatible_shallow_copy_type", "__set__", "view_as", "expand_as", "type_as"}
INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}


def storage_of(tensor):
    """The storage carries the GPU's mark, so that views share it. Under `vmap` a tensor has no storage of its own."""
    with torch._C.DisableTorchFunction():
        return torch.func.debug_unwrap(tensor).untyped_storage()


def on_gpu(tensor):
    return getattr(storage_of(tensor), "on_gpu", False)


def place(result, gpu):
    for tensor in tree_leaves(result):
        if isinstance(tensor, torch.Tensor):
            storage_of(tensor).on_gpu = gpu
    return result


def is_gpu(value):
    return isinstance(value, str | torch.device) and str(value).startswith(GPU.type)


class PretendGpu(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.operations = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        if name == "_parse_to":
            return func(*args, **kwargs)
        if func == torch.Tensor.device.__get__:
            return GPU if on_gpu(args[0]) else torch.device("cpu")
        if name in ("to", "cpu"):
            return self._move(func, args, kwargs)
        if is_gpu(kwargs.get("device")):
            made = func(*args, **kwargs | {"device": "cpu"})
            return self._checked(made if any(map(on_gpu, tensors)) else made.clone())
        if not any(map(on_gpu, tensors)):
            return func(*args, **kwargs)
        if name in ("numpy", "__array__"):
            raise TypeError("a tensor on the GPU cannot become a NumPy array")
        if name in INDEXING and on_gpu(args[0]):
            tensors = [leaf for leaf in tree_leaves(args[2:]) if isinstance(leaf, torch.Tensor)]  # Indices may stay.
        if name not in MAY_MIX and any(tensor.dim() and not on_gpu(tensor) for tensor in tensors):
            raise RuntimeError(f"{name} was given tensors on two devices")
        result = func(*args, **kwargs)
        return result if name == "copy_" else self._checked(result)

    def _move(self, func, args, kwargs):
        tensor, asked = args[0], [*args[1:], *kwargs.values()]
        to_cpu = func.__name__ == "cpu" or any(str(value) == "cpu" for value in asked)
        like = [on_gpu(value) for value in asked if isinstance(value, torch.Tensor)]
        to_gpu = like[0] if like else any(map(is_gpu, asked)) or (on_gpu(tensor) and not to_cpu)
        options = {key: "cpu" if is_gpu(value) else value for key, value in kwargs.items()}
        moved = func(*("cpu" if is_gpu(value) else value for value in args), **options)
        moved = moved if to_gpu == on_gpu(tensor) else moved.clone()
        return self._checked(moved) if to_gpu else place(moved, False)

    def _checked(self, result):
        self.operations += 1
        if any(isinstance(leaf, torch.Tensor) and leaf.dtype == torch.float64 for leaf in tree_leaves(result)):
            raise TypeError("MPS has no float64")
        return place(result, True)
