"""Reading and writing files. Labels are matched by their text, never by position."""

from .checkpoint import Checkpoint
from .data import read_data, read_problem, write_data
from .graphs import read_graph, read_network, write_graph
from .results import read_result, write_result
from .vertices import read_weights, write_weights

__all__ = [
    "Checkpoint",
    "read_data",
    "read_graph",
    "read_network",
    "read_problem",
    "read_result",
    "read_weights",
    "write_data",
    "write_graph",
    "write_result",
    "write_weights",
]
