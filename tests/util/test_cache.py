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
    assert cache.values() == ["A", "C"]
    with pytest.raises(ZeroDivisionError):
        cache.get("d", lambda: 1 / 0)
    assert cache.get("d", lambda: "D") == "D"


def test_an_entry_may_wait_for_a_thread_that_needs_another():
    cache = Cache()
    with ThreadPoolExecutor(1) as pool:
        outer = cache.get("outer", lambda: pool.submit(cache.get, "inner", lambda: 1).result(30))
    assert outer == 1
