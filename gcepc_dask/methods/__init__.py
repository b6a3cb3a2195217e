"""The ways in which a task meets its operands, each with its memory, its cost and its sums."""

from .grouped import Grouped
from .join import Join
from .listed import Listed
from .method import Method
from .panels import Panels
from .rows import Rows
from .scan import Scan
from .search import Search
from .sieve import Sieve
from .slabs import Slabs

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (Panels, Rows, Slabs, Join, Scan, Search, Sieve, Listed, Grouped)
}
