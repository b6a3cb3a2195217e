"""Progress in a notebook: one output that is updated in place, with no widgets."""

from __future__ import annotations

import sys
from html import escape
from typing import Any

from .html import legend
from .status import Slot, Status

_COLOURS = {"answered": "#0072b2", "working": "#56b4e9", "late": "#d55e00", "not needed": "#8885"}
_MOST_LABELLED_GROUPS, _MOST_LABELLED_SLOTS, _MOST_SLOTS, _MOST_NAMED = 6, 48, 1024, 8


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class Notebook:
    live = True

    def __init__(self) -> None:
        self._handle: Any = None

    def draw(self, status: Status) -> None:
        lines = [f"{status.stage}: {status.detail}", *status.warnings(_MOST_NAMED)]
        self._show(status_html(status), "\n".join(lines))

    def close(self, status: Status | None) -> None:
        """Leave `status` as the last word, or else nothing."""
        if status:
            self.draw(status)
        elif self._handle:
            self._show("", "")

    def _show(self, html: str, text: str) -> None:
        from IPython.display import display

        data = {"text/html": html, "text/plain": text}
        if self._handle:
            self._handle.update(data, raw=True)
        else:
            self._handle = display(data, raw=True, display_id=True)


def status_html(status: Status) -> str:
    head = f"<b>{escape(status.stage.capitalize())}</b> {escape(status.detail)}"
    if status.dashboard:
        head += f' · <a href="{escape(status.dashboard)}" target="_blank">dashboard</a>'
    filled = f"width:{status.fraction or 0:.1%};height:6px;background:{_COLOURS['answered']}"
    parts = [
        f"<div>{head}</div>",
        f'<div style="max-width:40em;margin:4px 0;background:#8884"><div style="{filled}"></div>'
        "</div>",
    ]
    if 0 < sum(map(len, status.groups)) <= _MOST_SLOTS:
        parts.append(_grid(status))
    for warning in status.warnings(_MOST_NAMED):
        parts.append(f'<div><b style="color:{_COLOURS["late"]}">{escape(warning)}</b></div>')
    return f"<div>{''.join(parts)}</div>"


def _grid(status: Status) -> str:
    """A column for each group, and in it a box for each of the group's workers."""
    groups = status.groups
    roomy = len(groups) <= _MOST_LABELLED_GROUPS and sum(map(len, groups)) <= _MOST_LABELLED_SLOTS
    columns = "".join(
        '<div style="display:inline-block;vertical-align:top;text-align:center;margin-right:2px">'
        f"{f'group {number}' if roomy else ''}{''.join(_box(slot, roomy) for slot in group)}</div>"
        for number, group in enumerate(groups)
    )
    key = f'<span style="margin-right:1.2em">In one round:</span>{legend(_COLOURS)}'
    return f'<div style="font-size:12px;margin:6px 0">{columns}<div>{key}</div></div>'


def _box(slot: Slot, roomy: bool) -> str:
    ink = "#000" if slot.state == "working" else "#fff"
    shape = "min-width:9.5em;height:20px;line-height:20px" if roomy else "width:12px;height:12px"
    return (
        f'<div title="{escape(f"{slot.worker} {slot.state}".strip())}" style="{shape};'
        f'margin-bottom:2px;border-radius:2px;color:{ink};background:{_COLOURS[slot.state]}">'
        f"{escape(slot.worker) if roomy else ''}</div>"
    )
