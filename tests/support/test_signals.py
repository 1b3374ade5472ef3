import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from einop._support import signals


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


@pytest.fixture(autouse=True)
def handler_is_restored():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize("then", [int, signals.check, signals.never_lost(int)])
def test_a_deferred_signal_waits_for_the_end_or_a_check(then):
    steps = []

    @signals.deferred
    def work():
        signals.deferred(ctrl_c)()
        steps.append("held")
        then()
        steps.append("ended")

    with pytest.raises(KeyboardInterrupt):
        work()
    assert steps == (["held", "ended"] if then is int else ["held"])


def test_an_interrupt_that_a_finalizer_drops_is_raised_again(monkeypatch):
    class Doomed:
        def __del__(self):
            ctrl_c()

    dropped = []
    monkeypatch.setattr(sys, "unraisablehook", dropped.append)
    with pytest.raises(KeyboardInterrupt):
        signals.never_lost(lambda: bool(Doomed()))()
    assert len(dropped) == 1
    assert signals.never_lost(int)("7") == 7


def test_the_programs_own_handler_is_called_once():
    calls = []
    signal.signal(signal.SIGINT, lambda *_: calls.append("handled"))
    signals.deferred(lambda: (ctrl_c(), calls.append("ended")))()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    assert calls == ["ended", "handled"]


def test_other_threads_just_make_the_call():
    with ThreadPoolExecutor(1) as other:
        assert other.submit(signals.deferred(int), "7").result() == 7
