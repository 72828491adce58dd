import logging
import sys

import pytest

from r2rils_dist._report import Iteration
from r2rils_dist._runtime import progress as _progress

STEPS = [Iteration(k, "fit", 5, 1.1, 1 / k, None, 3 * k, float(k)) for k in (1, 2, 4)]


def show(mode):
    with _progress.Progress(mode, limit=8) as progress:
        for step in STEPS:
            progress(step)


@pytest.mark.parametrize(
    ("mode", "terminal", "bar"),
    [(None, False, False), (None, True, True), (True, False, True), (False, True, False)],
)
def test_there_is_either_a_bar_or_a_line_for_each_iteration(capsys, caplog, monkeypatch, mode, terminal, bar):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    with caplog.at_level(logging.INFO, "r2rils_dist"):
        show(mode)
    out, err = capsys.readouterr()
    last = "iteration 4 (fit): RMSE 0.25, rank 5, ridge 1.1, 12 passes, 4.0 s"
    assert out == ""
    assert ("\r|" in err and "iteration 4" in err) if bar else err == ""
    assert caplog.messages[2:] == ([] if bar else [last])


def test_a_notebook_gets_one_bar_that_is_updated_in_place(monkeypatch):
    from IPython.core import display_functions

    sent = []
    monkeypatch.setattr(_progress, "_in_notebook", lambda: True)
    monkeypatch.setattr("IPython.core.interactiveshell.InteractiveShell.initialized", lambda: True)
    monkeypatch.setattr(display_functions, "publish_display_data", lambda **message: sent.append(message))
    show(None)
    assert [message.get("update", False) for message in sent] == [False, True, True, True]
    assert len({message["transient"]["display_id"] for message in sent}) == 1
    shares = [float(message["data"]["text/html"].split('"')[1]) for message in sent]
    assert shares == [0.125, 0.25, 0.5, 1]
