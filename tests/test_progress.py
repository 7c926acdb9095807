"""The progress bar, on a stream that passes for a terminal."""

import io
import sys
import threading

import numpy as np
import pytest

import cbp_bayes as cb
from cbp_bayes import progress as module
from cbp_bayes.progress import progress

HIDE_CURSOR, SHOW_CURSOR = "\x1b[?25l", "\x1b[?25h"


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.changed = threading.Condition()

    def isatty(self):
        return True

    def write(self, text):
        with self.changed:
            self.changed.notify_all()
            return super().write(text)

    def shows(self, text):
        """Whether the text comes. Another thread draws it."""
        with self.changed:
            return self.changed.wait_for(lambda: text in self.getvalue(), timeout=30)


@pytest.fixture
def terminal(monkeypatch):
    """Call it within the test, as pytest sets its own stderr after the fixtures have run."""
    monkeypatch.setenv("TERM", "xterm")
    for name in ("TTY_COMPATIBLE", "TTY_INTERACTIVE", "FORCE_COLOR"):
        monkeypatch.delenv(name, raising=False)

    def attach(delay):
        monkeypatch.setattr(module, "_DELAY", delay)
        monkeypatch.setattr(sys, "stderr", Terminal())
        return sys.stderr

    return attach


def test_a_short_run_shows_nothing_and_gives_the_same_numbers(terminal, milk):
    plain = cb.bootstrap(milk, draws=20, rng=1)
    screen = terminal(delay=3600)
    watched = cb.bootstrap(milk, draws=20, rng=1)
    assert screen.getvalue() == ""
    np.testing.assert_array_equal(watched["estimates"]["upper"], plain["estimates"]["upper"])


def test_a_long_run_shows_the_share_done_and_a_line_for_an_inner_task(terminal, capsys):
    screen = terminal(delay=0)
    with progress("Groups", 8) as outer:
        outer(1)
        outer(1)
        assert screen.shows("25%")
        with progress("Draws", 10) as inner:
            inner(7)
            assert screen.shows("70%")
        print("a result")
    assert "Groups" in screen.getvalue()
    assert "Draws" in screen.getvalue()
    assert capsys.readouterr().out == "a result\n"


def test_an_interrupt_gives_back_the_cursor_and_the_next_run_has_a_bar(terminal):
    screen = terminal(delay=0)

    def interrupted(label):
        with progress(label, 2):
            assert screen.shows(label)
            raise KeyboardInterrupt

    for label in ("First", "Second"):
        with pytest.raises(KeyboardInterrupt):
            interrupted(label)
        assert screen.getvalue().rindex(SHOW_CURSOR) > screen.getvalue().rindex(HIDE_CURSOR)
        assert sys.stderr is screen
