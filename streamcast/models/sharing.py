"""One copy of each constant array, however many sites use it."""

from hashlib import sha256
from typing import Any, TypeVar, cast
from weakref import WeakValueDictionary

from numpy.typing import NDArray

Constant = TypeVar("Constant", bound=NDArray[Any])

_in_use: WeakValueDictionary[tuple[object, ...], NDArray[Any]] = WeakValueDictionary()


def shared(array: Constant) -> Constant:
    """An equal array that is already in use, or else this one. Never write to the result."""
    key = (array.shape, array.strides, array.dtype, sha256(array.tobytes()).digest())
    return cast(Constant, _in_use.setdefault(key, array))
