import os
import signal

import pytest
import threadpoolctl
from hypothesis import settings

from einop._backends import dense, sparse
from einop._backends.compiled import accel
from einop._run import costs, entries
from einop._solvers.svd.routes import exact, gram, one_sided
from einop._support import threads

# For the processes that tests start, too.
os.environ.update(MPLBACKEND="agg", OPENBLAS_NUM_THREADS="1", PYTHONIOENCODING="utf-8")
# A shell leaves Ctrl-C ignored in a background job, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as failed")


def _failed_if_skipped(report, config):
    """With every package installed, a skip hides a test. Only the reference data may be absent."""
    is_skip = report.skipped and not hasattr(report, "wasxfail")
    if (
        is_skip
        and config.getoption("--no-skips")
        and "no reference data" not in str(report.longrepr)
    ):
        report.outcome, report.longrepr = "failed", f"skipped: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _failed_if_skipped((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _failed_if_skipped((yield), collector.config)


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """The tests run side by side, and BLAS's idle threads would spin on each other's cores."""
    with threadpoolctl.threadpool_limits(1):
        yield


@pytest.fixture
def no_lapack(monkeypatch):
    """Let "auto" treat a small matrix as one too large for LAPACK's SVD."""
    monkeypatch.setattr(exact, "objection", lambda _, asked: asked.method != "exact" and "large")


@pytest.fixture
def no_shortcuts(monkeypatch, no_lapack):
    """Let "auto" treat a small matrix as one too large for LAPACK or its Gram matrix."""
    monkeypatch.setattr(gram, "fits", lambda _: False)


@pytest.fixture
def no_recovery(monkeypatch):
    """Let a sparse function stand for a dense one, whose entries no solver can recover."""
    monkeypatch.setattr(entries, "may_have_entries", lambda _: False)


@pytest.fixture
def two_sided(monkeypatch):
    """Let "auto" go straight to Golub-Kahan, as it does where the squares lose a value."""
    monkeypatch.setattr(one_sided, "objection", lambda *_: "lost")


@pytest.fixture
def fused(monkeypatch, no_shortcuts):
    """Let small matrices take the threaded, fused products of large ones, in plain NumPy."""
    monkeypatch.setattr(dense, "FUSED_FROM_ENTRIES", 0)
    monkeypatch.setattr(sparse, "_THREADED_FROM_ENTRIES", 0)
    monkeypatch.setattr(costs, "BLOCK_STEP", 0)
    monkeypatch.setattr(threads, "_WORTH_A_THREAD", 20_000)
    with threadpoolctl.threadpool_limits(2):
        yield


@pytest.fixture
def compiled(monkeypatch, fused):
    """The same through numba."""
    pytest.importorskip("numba")
    monkeypatch.setattr(accel, "DENSE_FROM_ENTRIES", 0)
    monkeypatch.setattr(accel, "SPARSE_FROM_ENTRIES", 0)


@pytest.fixture
def budget(monkeypatch):
    return lambda mebibytes: monkeypatch.setenv("EINOP_BUDGET_MIB", str(mebibytes))


@pytest.fixture
def unformed(monkeypatch):
    """Let a small operator stand for one that is too large to form."""
    monkeypatch.setattr(costs, "is_tiny", lambda _: False)
    monkeypatch.setattr(costs, "is_last_resort", lambda _: False)
