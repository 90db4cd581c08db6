"""How numba compiles the inner loops.

Compiled code is loaded on first use, so that reading settings loads no numba. It checks no bounds,
and its cache is renewed only when its own file changes, so it takes no constant from another file.
"""

from collections.abc import Callable
from functools import wraps
from importlib import import_module
from threading import Lock
from typing import Annotated, Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from streamcast.arrays import Array, Indices, Mask

Function = TypeVar("Function", bound=Callable[..., Any])

# What a kernel takes: numbers, and arrays that are contiguous and writable.
Vector = Annotated[Array, "f8[::1]"]
Matrix = Annotated[Array, "f8[:, ::1]"]
Matrices = Annotated[Array, "f8[:, :, ::1]"]
Vector32 = Annotated[NDArray[np.float32], "f4[::1]"]
Matrix32 = Annotated[NDArray[np.float32], "f4[:, ::1]"]
IndexVector = Annotated[Indices, "i8[::1]"]
IndexMatrix = Annotated[Indices, "i8[:, ::1]"]
MaskVector = Annotated[Mask, "b1[::1]"]
_NUMBERS = {float: "f8", int: "i8"}

_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}

_waiting: list[Callable[..., Any]] = []
_loading = Lock()


def compiled(signature: str, nogil: bool = True) -> Callable[[Function], Function]:
    """Compile a function at once, through the disk cache where that works."""
    from numba import njit

    def compile_function(function: Function) -> Function:
        options = _OPTIONS | {"nogil": nogil, "no_cfunc_wrapper": True}
        try:
            return cast(Function, njit(signature, cache=True, **options)(function))
        except Exception:
            # No writable place, a full disk and a damaged cache each raise something else.
            # A fault in the function itself is raised again below.
            return cast(Function, njit(signature, **options)(function))

    return compile_function


def kernel(function: Function) -> Function:
    """A short loop that sits beside ordinary code, compiled for the types in its annotations.

    The first call to any kernel compiles them all, and each then takes its name in its module.
    So it may call the kernels above it.
    """

    @wraps(function)
    def first_call(*arguments: object) -> object:
        _load_kernels()
        return function.__globals__[function.__name__](*arguments)

    _waiting.append(function)
    return cast(Function, first_call)


def precompile() -> None:
    """Load VMD and the kernels of all imported modules now, so that no forecast waits for them."""
    import_module("streamcast.decompose.vmd_iteration")
    _load_kernels()


def _load_kernels() -> None:
    with _loading:
        while _waiting:
            function = _waiting[0]
            # To win the interpreter back from a busy thread takes far longer than a kernel runs.
            compile_function = compiled(_signature(function), nogil=False)
            function.__globals__[function.__name__] = compile_function(function)
            del _waiting[0]


def _signature(function: Callable[..., Any]) -> str:
    hints = [hint for name, hint in function.__annotations__.items() if name != "return"]
    return f"({', '.join(_NUMBERS.get(hint) or hint.__metadata__[0] for hint in hints)},)"
