import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from jaxchain._util.cache import Cache


def test_threads_that_ask_at_once_share_one_entry():
    cache = Cache()

    def make():
        time.sleep(0.02)
        return object()

    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(lambda _: cache.get("key", make), range(8)))) == 1


def test_the_least_recently_used_entry_goes_and_a_failure_is_not_kept():
    cache = Cache(2)
    for key in "abac":
        cache.get(key, key.upper)
    with pytest.raises(ZeroDivisionError):
        cache.get("d", lambda: 1 / 0)
    assert cache.values() == ["A", "C"]
