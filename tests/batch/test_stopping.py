"""What other threads print while local workers run."""

import threading

from cbp_bayes.batch.workers import _stopping_quietly


def test_only_the_cancelled_tasks_lookup_is_hidden(monkeypatch):
    shown = []
    monkeypatch.setattr(threading, "excepthook", lambda failure: shown.append(failure.exc_value))

    def fail(name, error):
        def work():
            raise error

        thread = threading.Thread(target=work, name=name)
        thread.start()
        thread.join()

    with _stopping_quietly():
        fail("ExecutorManagerThread", KeyError("cancelled"))
        fail("ExecutorManagerThread", OSError("real"))
        fail("the user's", KeyError("theirs"))
    fail("ExecutorManagerThread", KeyError("later"))
    assert [error.args[0] for error in shown] == ["real", "theirs", "later"]
