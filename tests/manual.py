"""Running the manual's examples as they are printed."""

import re
import shlex
from typing import NamedTuple

from gcepc_dask.cli import main
from support import ROOT

DOCS = ROOT / "docs"
_BLOCK = re.compile(r"(?<!<!-- not run -->\n)```(python|bash)\n(.*?)```", re.DOTALL)


class Block(NamedTuple):
    language: str
    code: str


def blocks_of(text):
    return [Block(*found) for found in _BLOCK.findall(text)]


def sections_of(page):
    """The blocks under each heading. Those above the first are under ""."""
    opening, *sections = page.read_text().split("\n## ")
    return {"": blocks_of(opening)} | {text.split("\n")[0]: blocks_of(text) for text in sections}


def run_blocks(blocks):
    """Returns the names that the Python left. Commands run in this process, which is quicker."""
    names = {}
    for block in blocks:
        if block.language == "python":
            exec(compile(block.code, "the manual", "exec"), names)
            continue
        for line in block.code.splitlines():
            program, *arguments = shlex.split(line, comments=True)
            assert program == "gcepc" and main(arguments) == 0, line
    return names
