import threading
import time

import pytest

from napari_hessian_deconv._spec.result import Cancelled
from napari_hessian_deconv.gui.panels import typed
from napari_hessian_deconv.gui.work.workers import Mailbox, Worker


def drain(worker, mailbox):
    while not (worker.at_rest and mailbox.empty):
        mailbox.deliver()
        time.sleep(0.001)


def test_only_the_latest_task_is_heard_and_those_between_never_start():
    mailbox, heard, ends, started = Mailbox(), [], [], []
    worker, running, go_on = Worker("test", mailbox), threading.Event(), threading.Event()

    def task(number):
        def messages(token):
            started.append(number)
            yield number
            running.set()
            go_on.wait()
            yield number

        return messages

    for number in range(5):
        worker.submit(task(number), heard.append, ends.append)
        running.wait()
    go_on.set()
    drain(worker, mailbox)
    assert (started, heard) == ([0, 4], [4, 4])
    assert [type(end) for end in ends] == [Cancelled] * 4 + [type(None)]


def test_an_error_in_a_listener_ends_the_task():
    mailbox, ends = Mailbox(), []
    worker = Worker("test", mailbox)
    worker.submit(lambda token: (0 for _ in iter(int, 1)), lambda zero: 1 / zero, ends.append)
    drain(worker, mailbox)
    assert [type(end) for end in ends] == [ZeroDivisionError]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,1", (0.1,)),
        ("0,3 0,1", (0.3, 0.1)),
        ("0.3,0.1,0.1", (0.3, 0.1, 0.1)),
        ("0.3, 0.1", (0.3, 0.1)),
        ("3 x 1 × 1", (3, 1, 1)),
        ("", ()),
    ],
)
def test_lengths_are_read_however_they_are_typed(text, expected):
    assert typed.lengths(text) == expected
