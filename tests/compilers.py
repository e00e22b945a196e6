"""NVRTC from the wheels of two CUDA versions in one process. CuPy can load only one."""

import ctypes
import functools
import re
from importlib import metadata

_WHEELS = {12: "nvidia-cuda-nvrtc-cu12", 13: "nvidia-cuda-nvrtc"}
# CUDA 12.9 says this of its oldest architectures, whatever it compiles.
_DEPRECATION = r"nvrtc: warning: Architectures prior to .* are deprecated.*"


class Compiler:
    def __init__(self, version):
        files = [each.locate() for each in metadata.files(_WHEELS[version])]
        for builtins in (each for each in files if each.name.startswith("libnvrtc-builtins.so")):
            ctypes.CDLL(builtins)
        (path,) = (each for each in files if each.name == f"libnvrtc.so.{version}")
        self._library = ctypes.CDLL(path)
        count = ctypes.c_int()
        self._library.nvrtcGetNumSupportedArchs(ctypes.byref(count))
        self._library.nvrtcGetSupportedArchs(found := (ctypes.c_int * count.value)())
        self.architectures = list(found)

    @staticmethod
    @functools.cache
    def of(version):
        return Compiler(version)

    def log_of(self, text, expression, options):
        """Empty if the kernel compiles to machine code without a warning."""
        library, program, size = self._library, ctypes.c_void_p(), ctypes.c_size_t()
        library.nvrtcCreateProgram(
            ctypes.byref(program), text.encode(), b"kernel.cu", 0, None, None
        )
        library.nvrtcAddNameExpression(program, expression.encode())
        words = list(map(str.encode, options))
        status = library.nvrtcCompileProgram(
            program, len(words), (ctypes.c_char_p * len(words))(*words)
        )
        library.nvrtcGetProgramLogSize(program, ctypes.byref(size))
        library.nvrtcGetProgramLog(program, log := ctypes.create_string_buffer(size.value))
        library.nvrtcGetCUBINSize(program, ctypes.byref(size))
        library.nvrtcDestroyProgram(ctypes.byref(program))
        said = re.sub(_DEPRECATION, "", log.value.decode()).strip()
        return said or ("no machine code" if status or not size.value else "")
