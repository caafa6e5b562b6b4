"""A stand-in for a GPU: it computes on the CPU, and refuses what Apple's MPS would refuse."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE, CPU = torch.device("mps"), torch.device("cpu")
# These may take tensors from two devices.
CROSSING = {"copy_", "__getitem__", "__setitem__", "_has_compatible_shallow_copy_type", "__set__"}
# In torch 2.9, MPS refuses complex values in these.
REAL_ONLY = {"norm", "dist", "linalg_vector_norm", "repeat", "gather", "cumsum", "scatter_"}


def is_on_device(value):
    return isinstance(value, torch.Tensor) and hasattr(value.untyped_storage(), "on_device")


def names(value, device):
    return isinstance(value, str | torch.device) and str(value) == str(device)


def check_support(name, given, tensors):
    assert name != "grid_sample" or not any(names(v, "bicubic") for v in given), "MPS lacks bicubic"
    assert name not in REAL_ONLY or not tensors[0].is_complex(), f"MPS has no complex {name}"
    if name == "__getitem__":
        assert is_on_device(tensors[0]), "a CPU tensor was indexed from the device"
    elif name not in CROSSING:
        assert all(is_on_device(t) or not t.ndim for t in tensors), f"{name} mixes devices"
    assert name not in ("numpy", "__array__"), "a tensor on the device was read as an array"


class SimulatedGpu(TorchFunctionMode):
    """While this is entered, a tensor is on `DEVICE` if its storage has a mark."""

    def __init__(self):
        super().__init__()
        self.downloads = []
        """The shapes of the tensors that went back to the CPU."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        name, keywords = function.__name__, keywords or {}
        if name in ("device", "_parse_to"):
            return function(*arguments, **keywords)
        given = tree_leaves((arguments, keywords))
        tensors = [value for value in given if isinstance(value, torch.Tensor)]
        there = any(map(is_on_device, tensors))
        if there and function == torch.Tensor.device.__get__:
            return DEVICE
        if there and function == torch.Tensor.is_cpu.__get__:
            return False
        if name == "to" and len(tensors) > 1:
            there = is_on_device(tensors[1])
        elif there:
            check_support(name, given, tensors)
        if name == "cpu" or any(names(value, CPU) for value in given):
            there = False
        elif any(names(value, DEVICE) for value in given):
            there = True
            arguments, keywords = tree_map(
                lambda value: CPU if names(value, DEVICE) else value, (arguments, keywords)
            )
        found = function(*arguments, **keywords)
        if name in ("to", "cpu", "as_tensor") and tensors and is_on_device(tensors[0]) != there:
            self.downloads += [] if there else [tuple(found.shape)]
            found = found.clone()
        for tensor in tree_leaves(found) if there and name != "copy_" else ():
            if isinstance(tensor, torch.Tensor):
                assert tensor.dtype not in (torch.float64, torch.complex128), "MPS has no float64"
                tensor.untyped_storage().on_device = True
        return found
