"""Turns LLVM IR into machine code in this process, by way of a cache on disk.

It needs llvmlite alone, which loads in a tenth of the time that Numba takes.
"""

import contextlib
import functools
import hashlib
import os
import threading
from collections.abc import Iterator
from pathlib import Path

from llvmlite import binding

from gpuops.backends.cpu.jit.target import FEATURES, NAME
from gpuops.core.compiler_note import compiling
from gpuops.core.host.forking import hold_at_fork
from gpuops.core.host.storage import atomically

ENTRY = "gpuops_entry"
_DIGEST_BYTES = 32
_lock = threading.RLock()
_engines: dict[str, binding.ExecutionEngine] = {}  # they own the code
hold_at_fork(_lock)


@functools.cache
def _processor() -> tuple[str, str, str]:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    features = ",".join(f"{'+' if has else '-'}{name}" for name, has in sorted(FEATURES.items()))
    return binding.get_process_triple(), NAME, features


def _machine() -> binding.TargetMachine:
    triple, name, features = _processor()
    target = binding.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, 2, relocation, "jitdefault", jit=True)


def _compiled(text: str) -> bytes:
    machine = _machine()
    module = binding.parse_assembly(text, binding.create_context())
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    # The code is already written in vectors, and unrolled as far as pays.
    tuning = binding.create_pipeline_tuning_options(speed_level=1)
    tuning.loop_unrolling = tuning.loop_vectorization = False
    passes = binding.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)


def _cache_folders() -> Iterator[Path]:
    """The same places as Numba's."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "gpuops-loops")
        return
    yield Path(__file__).parent / "__pycache__"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "gpuops-loops")


def _cached(text: str, name: str) -> bytes:
    """A file starts with the digest of the rest, so that a damaged one is never run."""
    for folder in _cache_folders():
        with contextlib.suppress(OSError):
            content = (folder / name).read_bytes()
            if hashlib.sha256(content[_DIGEST_BYTES:]).digest() == content[:_DIGEST_BYTES]:
                return content[_DIGEST_BYTES:]
    with compiling():
        code = _compiled(text)
    for folder in _cache_folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with atomically(folder / name) as file:
                file.write(hashlib.sha256(code).digest() + code)
            break
    return code


def address_of(text: str) -> int:
    """The address of the function ENTRY in a module. Its text and the processor are the key."""
    with _lock:
        key = repr((text, _processor(), binding.llvm_version_info))
        name = f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.code"
        if name not in _engines:
            empty = binding.parse_assembly("", binding.create_context())
            engine = binding.create_mcjit_compiler(empty, _machine())
            engine.add_object_file(binding.ObjectFileRef.from_data(_cached(text, name)))
            engine.finalize_object()
            _engines[name] = engine
        return _engines[name].get_function_address(ENTRY)
