import dataclasses
import re
import sys
from xml.etree import ElementTree

import pytest
from matplotlib.figure import Figure

import gcepc_dask as gcepc
from gcepc_dask.display.timeline import COLOURS, timeline_of


def test_tasks_that_run_at_once_do_not_overlap(eventful):
    bars = timeline_of(eventful).bars
    (first,), (second,), (third,) = bars["used"], bars["unused"], bars["other stages"]
    assert first.top + first.height == pytest.approx(second.top)
    assert third.top == first.top


def test_plot_has_every_outcome_each_decode_and_the_stragglers(eventful):
    ax = Figure().subplots()
    assert eventful.plot(ax) is ax
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [*COLOURS, "round decoded"]
    assert list(ax.lines[0].get_xdata()) == [2.0, 2.5]
    labels = ax.get_yticklabels()
    marked = [label.get_text() for label in labels if label.get_fontweight() == "bold"]
    assert (len(labels), marked) == (4, ["<img>:3 (overtaken)", "b:2 (lost)"])


def test_without_matplotlib_plot_says_so_and_the_page_is_whole(eventful, monkeypatch, tmp_path):
    for name in [name for name in sys.modules if name.startswith("matplotlib")]:
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(gcepc.GcepcError, match="pip install matplotlib") as caught:
        eventful.plot()
    assert isinstance(caught.value, ImportError)

    eventful.save(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert not re.search(r"<script|<img|<link|https?:|url\(", page)
    picture = ElementTree.fromstring(re.search("<svg.*</svg>", page)[0])
    assert set(COLOURS.values()) <= {path.get("fill") for path in picture.iter("path")}
    assert "b:2 (lost)" in picture.itertext()


def test_a_run_without_tasks_can_be_drawn(eventful, tmp_path):
    resumed = dataclasses.replace(eventful, timeline=[], decodes=[], workers={}, stragglers={})
    resumed.plot(Figure().subplots()).figure.draw_without_rendering()
    resumed.save(tmp_path / "report.html")
    assert "No task was needed" in (tmp_path / "report.html").read_text(encoding="utf-8")
