import threading

import pytest

from jaxchain._util.threads import meanwhile


@pytest.mark.parametrize("has_room", [False, True])
def test_jobs_are_done_in_order_when_the_context_ends(has_room):
    done = []
    with meanwhile([lambda: done.append(1)], has_room=has_room):
        assert has_room or not done
    with meanwhile([lambda: done.append(2), lambda: done.append(3)], has_room=has_room):
        pass
    assert done == [1, 2, 3]


def test_a_job_runs_beside_the_body_and_its_error_is_raised():
    has_begun = threading.Event()
    with pytest.raises(ZeroDivisionError), meanwhile([has_begun.set, lambda: 1 / 0]):
        assert has_begun.wait(60)


def test_no_job_starts_after_an_error():
    done = []
    with pytest.raises(KeyError), meanwhile([lambda: done.append(1)], has_room=False):
        raise KeyError
    assert not done
