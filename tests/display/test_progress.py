import html
import io
import os
import pty
import sys
import termios

import dask
import pytest

import gcepc_dask as gcepc
from clusters import eventually
from gcepc_dask.cluster.record import Record
from gcepc_dask.cluster.round import Attempt, Round
from gcepc_dask.coding.code import code_of
from gcepc_dask.coding.decoder import Accuracy
from gcepc_dask.display import progress
from gcepc_dask.display.console import Console
from gcepc_dask.display.notebook import status_html
from gcepc_dask.display.status import status_of
from support import random_matrix


class Terminal(io.StringIO):
    """Keeps what is written, and has the size of a real terminal that is 70 columns wide."""

    def __init__(self, descriptor):
        super().__init__()
        self.descriptor = descriptor

    def isatty(self):
        return True

    def fileno(self):
        return self.descriptor


@pytest.fixture
def terminal(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    ends = pty.openpty()
    termios.tcsetwinsize(ends[1], (24, 70))
    yield Terminal(ends[1])
    for end in ends:
        os.close(end)


def halfway(**fields):
    record = Record(stage="product", steps=10, steps_done=5, tiles=20, tiles_done=10, **fields)
    record.now = lambda: 30.0
    return record


def test_a_terminal_gets_one_line_that_fits(terminal):
    console = Console(terminal)
    console.draw(status_of(halfway()))
    console.draw(status_of(halfway(late={"tcp://a:1", "tcp://b:2"})))
    _, first, second = terminal.getvalue().split("\r\x1b[K")
    assert first == "gcepc: multiplying: 10 of 20 tiles, 30 s, about 30 s left [####-----]"
    assert len(second) == 69


def test_every_display_says_whose_heartbeat_has_stopped(terminal):
    names, words = {"tcp://a:1": "<node1>"}, "<node1>: no heartbeat for 6 s"
    healthy = status_of(halfway(names=names))
    stalled = status_of(halfway(names=names, silent={"tcp://a:1": 6.2}, late={"tcp://a:1"}))
    log = io.StringIO()
    for console in Console(terminal), Console(log):
        for status in healthy, stalled, stalled, healthy:
            console.draw(status)
    assert f"gcepc: {words}; multiplying: 10 of 20" in terminal.getvalue()
    assert [words in line for line in log.getvalue().splitlines()] == [False, True, False]
    assert html.escape(words) in status_html(stalled) and "late" not in log.getvalue()


def test_the_clock_runs_while_the_loop_does_not_turn(terminal, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    with progress.busy("staging", None):
        eventually(lambda: terminal.getvalue().count("staging the operands") > 1)
    assert terminal.getvalue().endswith("\r\x1b[K")


def test_short_calls_are_quiet(terminal, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 3600)
    with progress.busy("done", None):
        pass
    assert not terminal.getvalue()


def test_a_log_is_quiet_unless_asked(client, capsys, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    a = random_matrix((30, 8))
    gcepc.crossprod(a, client=client)
    with dask.config.set({"gcepc.progress": True}):
        gcepc.crossprod(a, client=client, progress=False)
        assert capsys.readouterr() == ("", "")
        gcepc.crossprod(a, client=client, tiles=(2, 2))
    out, err = capsys.readouterr()
    assert not out
    assert "\r" not in err
    assert err.splitlines()[-1].startswith("gcepc: done: 3 of 3 tiles")


def test_an_error_leaves_how_far_the_run_came(capsys):
    with pytest.raises(KeyboardInterrupt), progress.watching(True) as watcher:
        watcher(halfway())
        raise KeyboardInterrupt
    assert capsys.readouterr().err.endswith("gcepc: stopped: after 10 of 20 tiles\n")


def test_a_broken_display_does_not_fail_the_run(monkeypatch):
    tries = []

    class Broken(io.StringIO):
        def write(self, text):
            tries.append(text)
            raise BrokenPipeError

    monkeypatch.setattr(sys, "stderr", Broken())
    with progress.busy("staging", True):
        eventually(lambda: tries)
    monkeypatch.setattr(sys, "stderr", None)
    with progress.busy("staging", True):
        pass


def test_a_bad_setting_is_refused():
    with pytest.raises(gcepc.InputError, match="progress must be"), progress.watching("always"):
        pass


def test_the_grid_shows_who_has_answered_and_who_is_late():
    code = code_of(gcepc.Scheme(k_p=3, delta_p=2, groups=3))
    round_ = Round("product", code, Accuracy(), 1.0, task=None, done=None)
    attempts = [Attempt(f"tcp://<w>:{slot}", 0, 1, round_, slot) for slot in (0, 4, 8)]
    for attempt in attempts:
        round_.sent(attempt)
    round_.ended(attempts[0])
    round_.answer(attempts[0])
    status = status_of(halfway(coded=round_, late={"tcp://<w>:8"}))
    assert [status.groups[i][i].state for i in range(3)] == ["answered", "working", "late"]
    markup = status_html(status)
    assert markup.count('title="not needed"') == 6
    assert "<w>" not in markup


@pytest.mark.parametrize("served", [True, False])
def test_the_link_is_shown_once_if_there_is_a_dashboard(served, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed.dashboard.scheduler", object())
    if not served:
        monkeypatch.delitem(sys.modules, "distributed.dashboard.scheduler")
    log, link = io.StringIO(), "http://127.0.0.1:1/status"
    console, status = Console(log), status_of(halfway(dashboard=link))
    console.draw(status)
    console.draw(status)
    assert log.getvalue().count(link) == status_html(status).count(link) == served
