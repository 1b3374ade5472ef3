import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

from einop._support import threads


@pytest.fixture
def three(monkeypatch):
    """Three threads, whatever the machine and its BLAS."""
    monkeypatch.setattr(threads, "_blas", list)
    monkeypatch.setattr(threads, "_limit_from_environment", lambda: 3)


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, 8),
        ({"VECLIB_MAXIMUM_THREADS": "1"}, 1),
        ({"OMP_NUM_THREADS": "3,2"}, 3),
        ({"OMP_NUM_THREADS": "4", "MKL_NUM_THREADS": " 2"}, 2),
        ({"OMP_NUM_THREADS": "", "OPENBLAS_NUM_THREADS": "0", "BLIS_NUM_THREADS": "all"}, 8),
        ({"OMP_NUM_THREADS": "64"}, 8),
    ],
)
def test_limits_hold_where_no_blas_is_seen(monkeypatch, variables, expected):
    monkeypatch.setattr(threads, "_blas", list)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(os, "environ", variables)
    assert len(threads.in_parts(lambda part: part, 100)) == expected


@pytest.mark.parametrize("length", [0, 1, 2, 3, 100])
def test_the_parts_cover_the_range_in_order(three, length):
    parts = threads.in_parts(lambda part: list(range(length))[part], length)
    assert [index for part in parts for index in part] == list(range(length))


def test_the_parts_run_side_by_side_with_the_callers_error_state(three):
    meeting = threading.Barrier(3, timeout=60)

    def work(part):
        meeting.wait()
        return np.geterr()["over"]

    with np.errstate(over="raise"):
        assert threads.in_parts(work, 3) == ["raise"] * 3


def test_calls_may_be_nested(three):
    assert threads.in_parts(lambda _: len(threads.in_parts(id, 9)), 9) == [3, 3, 3]


@pytest.mark.parametrize("failing", [0, 2])
def test_an_error_in_any_part_is_raised(three, failing):
    with pytest.raises(ZeroDivisionError):
        threads.in_parts(lambda part: 1 / (part.start - failing), 3)
    assert not threads.blas_is_serial()


def test_blas_is_restored_by_whichever_solve_ends_last():
    def counts():
        return {library.num_threads for library in threads._blas()}

    if not counts():
        pytest.skip("threadpoolctl sees no BLAS")
    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(1) as other:
        with threads.serial_blas() as allowed:
            assert other.submit(threads.serial_blas().__enter__).result() == allowed == 2
        assert counts() == {1}
        other.submit(threads.serial_blas().__exit__).result()
        assert counts() == {2}
