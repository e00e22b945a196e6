"""Finds and reads the CUDA sources."""

import re
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path


def _folder() -> Traversable:
    """A built package holds them. A checkout, installed as editable or not, has them beside it."""
    package = resources.files("gpuops")
    built = package / "kernels"
    return built if built.is_dir() else Path(str(package)).parent / "kernels"


def source_text(file: str) -> str:
    """A kernel file with its headers pasted in, since CuPy's cache would miss their changes."""
    seen = set()

    def pasted(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = (_folder() / name).read_text("utf-8").replace("#pragma once", "")
        return re.sub(r'#include "(.*)"', lambda found: pasted(found[1]), text)

    return pasted(file)
