"""How numba compiles the inner loops.

Compiled code is loaded on first use, so that reading settings loads no numba. It checks no bounds.
"""

from collections.abc import Callable
from functools import wraps
from threading import Lock
from typing import Annotated, Any, TypeVar, cast
from zlib import crc32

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
Matrices32 = Annotated[NDArray[np.float32], "f4[:, :, ::1]"]
IndexVector = Annotated[Indices, "i8[::1]"]
IndexMatrix = Annotated[Indices, "i8[:, ::1]"]
MaskVector = Annotated[Mask, "b1[::1]"]
_NUMBERS = {float: "f8", int: "i8"}

_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}

_waiting: list[Callable[..., Any]] = []
_long_running: set[Callable[..., Any]] = set()
_loading = Lock()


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


def long_kernel(function: Function) -> Function:
    """One that may run for milliseconds, and so lets other threads run meanwhile."""
    _long_running.add(function)
    return kernel(function)


def precompile() -> None:
    """Load the kernels of all imported modules now, so that no forecast waits for them."""
    _load_kernels()


def _load_kernels() -> None:
    with _loading:
        while _waiting:
            function = _waiting[0]
            function.__globals__[function.__name__] = _compile(function)
            del _waiting[0]


def _compile(function: Callable[..., Any]) -> Any:
    from numba import njit

    # To win the interpreter back from a busy thread takes far longer than a kernel runs.
    options = _OPTIONS | {"nogil": function in _long_running, "no_cfunc_wrapper": True}
    # The cache is renewed only when the kernel's own file changes, so its name holds the rest.
    named: list[Any] = [function.__globals__.get(name) for name in function.__code__.co_names]
    constants = [value for value in named if isinstance(value, int | float | tuple | np.ndarray)]
    constants += [value.py_func.__qualname__ for value in named if hasattr(value, "py_func")]
    function.__qualname__ += f"_{crc32(repr(constants).encode()):x}"
    try:
        return njit(_signature(function), cache=True, **options)(function)
    except Exception:
        # No writable place, a full disk and a damaged cache each raise something else.
        # A fault in the function itself is raised again below.
        return njit(_signature(function), **options)(function)


def _signature(function: Callable[..., Any]) -> str:
    hints = [hint for name, hint in function.__annotations__.items() if name != "return"]
    return f"({', '.join(_NUMBERS.get(hint) or hint.__metadata__[0] for hint in hints)},)"
