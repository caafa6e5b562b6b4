"""Choosing a torch device, and what to do when it fails."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

import torch

from napari_dprior.io.stack import host_memory
from napari_dprior.notices import warn

Outcome = TypeVar("Outcome")
CPU = torch.device("cpu")
# Just under the largest array that glibc's allocator will keep for reuse.
_MAX_BYTES_KEPT = 2**25 - 2**16
# A build without a device asserts or fails to import; a missing operator raises the others.
_DEVICE_ERRORS = (AssertionError, ImportError, RuntimeError, TypeError)
_LOCK = threading.Lock()
_DEFAULTS: list[torch.dtype] = []
_GPU_LOCKS: dict[tuple[str, int], contextlib.AbstractContextManager[bool]] = {}


def resolve(name: str) -> torch.device:
    """Return the device that a user's option names."""
    if name == "auto":
        if torch.cuda.is_available():
            return torch.device("cuda")
        return torch.device("mps") if torch.mps.is_available() and _mps_works() else CPU
    try:
        return torch.device(name)
    except RuntimeError as error:
        raise ValueError(f"Unknown device {name!r}. Use 'auto', 'cpu', 'cuda' or 'mps'.") from error


@functools.cache
def _mps_works() -> bool:
    """Virtual Macs advertise a device that cannot allocate, and an old macOS has no FFT on it."""
    image = torch.eye(256, dtype=torch.float32)
    try:
        with _lock_of(torch.device("mps")):
            back = torch.fft.irfft2(torch.fft.rfft2(image.to("mps"))).cpu()
    except _DEVICE_ERRORS:
        return False
    return back.allclose(image, atol=1e-3)


def memory_of(device: torch.device) -> int:
    """Return a device's free bytes, but no more than the CPU has, which may have to take over."""
    free = host_memory(free=True)
    if device.type == "cuda":
        own = torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)
    else:
        own = torch.mps.recommended_max_memory() if device.type == "mps" else free
    return int(min(own, free))


def turn() -> threading.Semaphore:
    """Return a gate for dask's threads, since each call of torch may use all the cores."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with _LOCK:
        return _gate(max(1, (cores or 1) // torch.get_num_threads()))


@functools.cache
def _gate(width: int) -> threading.Semaphore:
    return threading.Semaphore(width)


@contextlib.contextmanager
def plain_defaults() -> Iterator[None]:
    """Make float32 and the CPU torch's defaults for a run, whatever the user has set."""
    with _LOCK:
        _DEFAULTS.append(torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
    try:
        # A default device slows every call of torch, so one is set only to undo the user's.
        with contextlib.nullcontext() if torch.get_default_device() == CPU else CPU:
            yield
    finally:
        with _LOCK:
            torch.set_default_dtype(_DEFAULTS.pop())


def run_on(name: str, work: Callable[[torch.device], Outcome]) -> Outcome:
    """Do `work` on the named device, or on the CPU if that fails."""
    device = resolve(name)
    _keep_freed_memory()
    with torch.inference_mode(False), torch.no_grad(), plain_defaults():
        if device.type != "cpu":
            try:
                # TF32 would round faint detail on a bright background away.
                with _lock_of(device), torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
                    return work(device)
            except _DEVICE_ERRORS as error:
                cause = str(error).partition("\n")[0][:200]
                warn(
                    f"The device {device} failed ({cause}), so the CPU is used. "
                    "Pass device='cpu' to go there directly.",
                    RuntimeWarning,
                )
        try:
            return work(CPU)
        except RuntimeError as error:
            if "allocate" in str(error) or "out of memory" in str(error):
                raise MemoryError(
                    "There is not enough memory. Close other programs, crop the image, or open "
                    "it as a dask or zarr array so that it is done tile by tile."
                ) from error
            raise


def _lock_of(device: torch.device) -> contextlib.AbstractContextManager[bool]:
    """Two threads on Apple's MPS abort the process, and each brick is sized for a whole card."""
    return _GPU_LOCKS.setdefault((device.type, device.index or 0), threading.RLock())


def _keep_freed_memory() -> None:
    """Stop Linux's allocator from returning every temporary array of some megabytes at once.

    glibc raises its limits for that to the size of the largest array freed so far (see "dynamic
    mmap threshold" in mallopt(3)). Until then, an inverse FFT can take three times as long.
    """
    torch.empty(_MAX_BYTES_KEPT, dtype=torch.uint8)
