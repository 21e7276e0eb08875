import re
import signal
import threading
import time

import pytest

from bayes_stlcm.bayes import progress
from bayes_stlcm.bayes.effort import Effort
from bayes_stlcm.parallel import in_threads, on_cores


@pytest.mark.parametrize(
    ("done", "longest", "words"),
    [(0.25, 1.0, ", about 00:31 left"), (0.5, 5.0, ", 00:11 to 01:31 left"), (0.01, 1.0, ""), (0.5, None, "")],
)
def test_the_time_left_follows_the_pace_of_its_own_stage(done, longest, words):
    assert progress.time_left(10.0, done, longest) == words


def test_the_bar_is_drawn_while_a_step_takes_long(monkeypatch, capsys):
    monkeypatch.setattr(progress, "BEAT", 0.01)
    with progress.Progress(True) as bar:
        effort = Effort(progress=bar)
        effort.stage("Sampling", 0.8, planned=100, most=100)
        effort.charge(50)
        shown, deadline = "", time.monotonic() + 30
        while "40%" not in shown and time.monotonic() < deadline:
            time.sleep(0.01)
            shown += capsys.readouterr().err
    assert re.search(r"Sampling: +40%.*left", shown)


@pytest.fixture
def ctrl_c():
    """A process that a shell starts in the background ignores the signal."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)


def test_ctrl_c_does_not_wait_for_running_jobs(ctrl_c):
    released, finished = threading.Event(), []

    def job(i):
        if i:
            time.sleep(0.05)  # until the main thread waits
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        released.wait(30)
        finished.append(i)

    with pytest.raises(KeyboardInterrupt), on_cores(2):
        list(in_threads(job, range(2)))
    assert not finished
    released.set()
