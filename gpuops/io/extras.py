"""Loads the libraries that only some formats need."""

import importlib
from typing import Any

from gpuops.core.host.forking import loading


def library(module: str, extra: str) -> Any:
    """Import a module. If it is missing, the error names the extra that installs it."""
    try:
        with loading():
            return importlib.import_module(module)
    except ImportError:
        advice = f'from the gpuops checkout: pip install ".[{extra}]"'
        raise ImportError(f"it needs {module.partition('.')[0]}, an extra; {advice}") from None
