"""The simulated device's counters, and host stand-ins for CuPy's machine-code parts."""

import contextlib
import ctypes
import os
import types

import numpy as np

FIELDS = (
    "launches", "warp_instructions", "serial_instructions", "loaded_bytes", "stored_bytes",
    "uploaded_bytes", "downloaded_bytes", "peak_memory", "most_stack_bytes",
)  # fmt: skip
_library = ctypes.CDLL(os.path.join(os.environ["VGPU_BUILD"], "libcuda.so.1"))
_library.vgpu_bound.argtypes = [ctypes.c_uint64] * 4
_library.vgpu_note_memory.argtypes = [ctypes.c_uint64]
_host_calls = 0


def _counters(restart_peaks):
    _library.cudaDeviceSynchronize()
    values = (ctypes.c_uint64 * len(FIELDS))()
    _library.vgpu_counters(values, restart_peaks)
    return dict(zip(FIELDS, values, strict=True), host_calls=_host_calls)


@contextlib.contextmanager
def measure():
    """Count the device's work inside the block; the result is filled in on leaving it."""
    before, result = _counters(True), types.SimpleNamespace()
    yield result
    for name, value in _counters(False).items():
        setattr(
            result,
            name,
            value if name in ("peak_memory", "most_stack_bytes") else value - before[name],
        )


def _view(cupy, address, dtype, shape):
    global _host_calls
    _host_calls += 1
    cupy.cuda.get_current_stream().synchronize()
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(address), dtype).reshape(shape)


def _replace_sorts(cupy):
    def sort(dtype, data, keys, shape):
        _view(cupy, data, dtype, shape).sort()

    def argsort(dtype, order, data, keys, shape):
        _view(cupy, order, np.intp, shape)[...] = _view(cupy, data, dtype, shape).argsort(
            kind="stable"
        )

    def lexsort(dtype, order, keys, k, n):
        _view(cupy, order, np.intp, (n,))[...] = np.lexsort(_view(cupy, keys, dtype, (k, n)))

    vars(cupy.cuda.thrust).update(sort=sort, argsort=argsort, lexsort=lexsort)


def _replace_ffts(cupy):
    def through_host(transform):
        def call(a, *args, **kwargs):
            if not isinstance(a, cupy.ndarray):
                raise TypeError("The input array a must be a cupy.ndarray")
            a = cupy.ascontiguousarray(a)
            result = transform(_view(cupy, a.data.ptr, a.dtype, a.shape), *args, **kwargs)
            out = cupy.empty(result.shape, result.dtype)
            _view(cupy, out.data.ptr, out.dtype, out.shape)[...] = result
            return out

        return call

    of_any_rank = (f"{kind}fft{rank}" for kind in ("", "i", "r", "ir") for rank in ("", "2", "n"))
    for name in (*of_any_rank, "hfft", "ihfft"):
        setattr(cupy.fft, name, through_host(getattr(np.fft, name)))


def _fence_allocations(cupy):
    """Keep CuPy's pool, but fill each new array with garbage and forbid the bytes after it."""
    pool = cupy.get_default_memory_pool()

    def allocate(size):
        pointer = pool.malloc(size + 16 if size else 0)
        if size:
            _library.vgpu_bound(
                pointer.ptr, size, pointer.mem.size, cupy.cuda.get_current_stream().ptr
            )
            _library.vgpu_note_memory(pool.used_bytes())
        return pointer

    cupy.cuda.set_allocator(allocate)


def _refuse_random(*args, **kwargs):
    raise NotImplementedError("vgpu has no cuRAND: draw with NumPy and upload")


def adapt(cupy):
    cupy.random.default_rng = _refuse_random
    _replace_sorts(cupy)
    _replace_ffts(cupy)
    _fence_allocations(cupy)
