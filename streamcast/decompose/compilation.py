"""How numba compiles the inner loops.

A module of compiled functions is imported on first use, so that reading settings loads no numba.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


def compiled(signature: str) -> Callable[[Function], Function]:
    """Compile a function at once, through the disk cache where that works."""
    from numba import njit

    def compile_function(function: Function) -> Function:
        try:
            return cast(Function, njit(signature, cache=True, **_OPTIONS)(function))
        except Exception:
            # No writable place, a full disk and a damaged cache each raise something else.
            # A fault in the function itself is raised again below.
            return cast(Function, njit(signature, **_OPTIONS)(function))

    return compile_function


def precompile() -> None:
    """Load all compiled code now, filling the cache, so that no forecast waits for it."""
    for module in ("sifting", "vmd_iteration"):
        import_module(f"streamcast.decompose.{module}")
