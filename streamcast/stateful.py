"""Checkpoints as named plain arrays, so that stored state never runs code."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

State = dict[str, NDArray[Any]]


class Stateful:
    """An object that names in `saved` the attributes that change as it runs.

    Each is an array, a number, another Stateful, or a list or dict of Statefuls whose length the
    constructor fixes; or it is None for good. A new object with the same settings continues
    exactly after `restore`.
    """

    saved: tuple[str, ...] = ()

    def state(self) -> State:
        return {key: np.array(getattr(owner, name)) for key, owner, name in self._leaves("")}

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {key: np.shape(getattr(owner, name)) for key, owner, name in self._leaves("")}

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Raises KeyError if `state` was saved by an object of another structure."""
        for key, owner, name in self._leaves(""):
            is_array = isinstance(getattr(owner, name), np.ndarray)
            setattr(owner, name, np.array(state[key]) if is_array else state[key].item())

    def _leaves(self, prefix: str) -> Iterator[tuple[str, "Stateful", str]]:
        for name in self.saved:
            value = getattr(self, name)
            if isinstance(value, Stateful):
                yield from value._leaves(f"{prefix}{name}.")
            elif value is None:
                continue
            elif isinstance(value, list | dict):
                for key, part in value.items() if isinstance(value, dict) else enumerate(value):
                    yield from part._leaves(f"{prefix}{name}.{key}.")
            else:
                yield prefix + name, self, name


class NamedSources(Stateful):
    """One whose sources come as it runs. To keep their `names`, it saves "saved_names"."""

    names: list[str]

    @property
    def saved_names(self) -> NDArray[np.str_]:
        return np.array(self.names, dtype=str)

    @saved_names.setter
    def saved_names(self, names: NDArray[np.str_]) -> None:
        self.names = names.tolist()
