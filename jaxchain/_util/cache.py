"""The in-memory cache for whatever is traced, compiled or solved once for each model."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")

_SIZE = 128  # Entries. Each may hold megabytes of machine code, and a loop may make many models.


class _Entry(Generic[T]):
    def __init__(self) -> None:
        self.lock, self.made = threading.RLock(), list[T]()


class Cache(Generic[T]):
    """A least-recently-used cache that makes each entry once.

    A Dask worker's threads all ask for one program at the same moment, and `functools.lru_cache`
    would compile it in each of them. Each entry has a lock of its own, since making one may wait
    for another thread that needs another.
    """

    def __init__(self, size: int = _SIZE) -> None:
        self._entries: OrderedDict[Hashable, _Entry[T]] = OrderedDict()
        self._size, self._lock = size, threading.RLock()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """The entry for `key`, from `make()` if there is none."""
        with self._lock:
            self._entries[key] = entry = self._entries.pop(key, None) or _Entry()
            if len(self._entries) > self._size:
                self._entries.popitem(last=False)
        with entry.lock:
            if not entry.made:
                entry.made.append(make())
            return entry.made[0]

    def __len__(self) -> int:
        return len(self.values())

    def values(self) -> list[T]:
        """The entries that have been made, with the most recently used last."""
        with self._lock:
            return [value for entry in self._entries.values() for value in entry.made]


def cached(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, which takes hashable positional arguments, with a `Cache` of its own."""
    cache = Cache[T]()

    @functools.wraps(function)
    def lookup(*arguments: Hashable) -> T:
        return cache.get(arguments, lambda: function(*arguments))

    return lookup
