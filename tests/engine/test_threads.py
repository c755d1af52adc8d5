import os

import pytest

from napari_hessian_deconv._core.threads import allowed_cores, thread_count, thread_limit


def test_a_limit_holds_only_inside_its_block():
    with thread_limit(1):
        assert thread_count(10**9) == 1
    assert thread_count(10**9) == allowed_cores()


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_the_affinity_caps_even_an_explicit_count():
    before = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, {min(before)})
        with thread_limit(8):
            assert thread_count(10**9) == 1
    finally:
        os.sched_setaffinity(0, before)
