"""Arguments and options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..errors import InputError


class MethodName(StrEnum):
    AUTO = "auto"
    BOUNDARY_CONTROL = "boundary-control"
    WEIGHTED_CONTROL = "weighted-control"
    LAYER_STRIPPING = "layer-stripping"
    ND_FIT = "nd-fit"
    MODAL_FIT = "modal-fit"
    FREQUENCY_FIT = "frequency-fit"


class Quantity(StrEnum):
    DISPLACEMENT = "displacement"
    VELOCITY = "velocity"
    ACCELERATION = "acceleration"


class DampingName(StrEnum):
    AUTO = "auto"
    NONE = "none"
    RAYLEIGH = "rayleigh"
    VERTICES = "vertices"
    EDGES = "edges"


class Effort(StrEnum):
    QUICK = "quick"
    NORMAL = "normal"
    THOROUGH = "thorough"


class What(StrEnum):
    MU = "mu"
    EDGES = "edges"
    BOTH = "both"


class Kind(StrEnum):
    RELATIVE = "relative"
    ADDITIVE = "additive"


def file_option(text: str) -> Any:
    return Option(metavar="FILE", help=text)


_GRAPH = "A table of edges (u,v,w), or .graphml, .gml, .mtx, .mat or a MATPOWER case; - for stdin."
GraphFile = Annotated[Path, Argument(metavar="GRAPH", help=_GRAPH)]
OptionalGraphFile = Annotated[Path | None, Argument(metavar="[GRAPH]", help=_GRAPH)]
Boundary = Annotated[Path | None, file_option("Boundary vertices and their weights (vertex,mu).")]
Sensors = Annotated[Path | None, file_option("Watched vertices (vertex).")]
Ground = Annotated[Path | None, file_option("Springs to a wall (vertex,ground).")]
Mu = Annotated[Path | None, file_option("The weights to assume (vertex,mu).")]
Plot = Annotated[Path | None, file_option("Save a picture: .png, .pdf or .svg.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Verbose = Annotated[
    bool,
    Option("--verbose", help="Say all that was tried, fitted and found, and not only the gist."),
]
Modes = Annotated[int | None, Option(metavar="K", min=1, help="Only the lowest K modes.")]
Seed = Annotated[int, Option(metavar="N", min=0, max=2**63 - 1, help="The seed of the noise.")]
Noise = Annotated[float | None, Option(metavar="S", help="Such as 0.001; estimated by default.")]
NoiseKind = Annotated[Kind, Option(help="Noise in proportion to each value, or to their rms.")]
Weight = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="The column, attribute or MATLAB variable of the edge weights; 1/NAME; or none.",
    ),
]
IndexBase = Annotated[
    int | None,
    Option(metavar="0|1", min=0, max=1, help="The label of a matrix's first row; 1 by default."),
]
Component = Annotated[
    int | None, Option(metavar="K", min=1, help="Only the Kth largest connected part.")
]
Device = Annotated[str | None, Option(metavar="cpu|gpu", help="Where to compute.")]
Devices = Annotated[str | None, Option(metavar="N|all", help="Share shots or draws over devices.")]
Hosts = Annotated[
    str | None,
    Option(
        metavar="HOST:PORT,COUNT,INDEX",
        help="Share them over COUNT processes; number 0 listens there, and writes.",
    ),
]
Paper = Annotated[
    int | None,
    Option(metavar="1|2|3", min=1, max=3, help="An experiment of the paper, instead of GRAPH."),
]
Methods = Annotated[
    list[MethodName] | None, Option("--method", help="Repeat for several; all by default.")
]
Massless = Annotated[Path | None, file_option("Vertices that have no weight (vertex).")]
Groups = Annotated[Path | None, file_option("Vertices that share one weight (vertex,group).")]
UnknownScale = Annotated[
    bool, Option("--unknown-scale", help="The modes are not normalised to the masses.")
]


def size_option(text: str) -> Any:
    return Option(metavar="S", help=text)


FrequencyNoise = Annotated[
    float | None, size_option("The relative noise of frequencies, if it is not --noise.")
]
EdgeStd = Annotated[
    float | None,
    size_option("The relative uncertainty of each edge and grounding; inf if they are unknown."),
]
GainStd = Annotated[
    float | None, size_option("The relative uncertainty of each sensor's and drive's calibration.")
]
DriveStd = Annotated[
    float | None,
    size_option("That of each force alone; inf if its units are unknown, as volts are."),
]
ModelError = Annotated[
    float | None, size_option("The relative size of springs that the graph may lack.")
]
PriorStd = Annotated[float | None, size_option("How far log mu may be from the guess.")]
TotalMu = Annotated[float | None, Option(metavar="X", help="The sum of the weights.")]
Band = Annotated[
    tuple[float, float] | None,
    Option(metavar="LOW HIGH", help="The band of a frequency response, in Hz."),
]
Exclude = Annotated[
    list[float] | None,
    Option(metavar="LOW HIGH", help="Leave this band out, in Hz. It may be given several times."),
]
Direction = Annotated[
    str | None, Option(metavar="X|Y|Z", help="The axis to take from a universal file.")
]
Units = Annotated[
    list[str] | None,
    Option(
        "--unit",
        metavar="[LABEL=]UNIT",
        help="For channels that state none: g, lbf, g/N, or a sensitivity such as '100 mV/g'.",
    ),
]
Drive = Annotated[
    str | None, Option(metavar="LABEL", help="Where responses that name no drive were driven.")
]
Reads = Annotated[Quantity | None, Option(help="What the sensors read.")]
Smooth = Annotated[
    float | None, Option(metavar="L", help="The weights vary smoothly, over about L edges.")
]
Columns = Annotated[
    tuple[str, str] | None,
    Option(metavar="U V", help="The columns that hold the ends of each edge."),
]
LabelName = Annotated[
    str | None,
    Option(metavar="NAME", help="The attribute or MATLAB variable of the labels; or id."),
]
Reversed = Annotated[
    str | None, Option(metavar="add|once", help="How to count an edge that is listed both ways.")
]
Matrix = Annotated[
    str | None,
    Option(metavar="adjacency|stiffness", help="What a matrix is, if it could be either."),
]
Supports = Annotated[
    str | None,
    Option(
        metavar="keep|drop", help="Keep the rows that hold supports, or drop doubtful ones too."
    ),
]
MasslessLoads = Annotated[
    bool,
    Option("--massless-loads", help="In a MATPOWER case, buses with no generator have no weight."),
]


def excluded(ends: list[float] | None) -> list[tuple[float, float]]:
    """The bands of `Exclude`, whose ends arrive in one list."""
    if len(ends := ends or []) % 2:
        raise InputError("--exclude takes two frequencies. Give the lowest and the highest.")
    return list(zip(ends[::2], ends[1::2], strict=True))
