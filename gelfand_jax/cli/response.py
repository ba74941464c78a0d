"""The command that averages a record into a frequency response."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from . import options as o
from .runtime import PICTURES, check_outputs, outputs, start, tell


def response(
    data_file: Annotated[
        Path, Argument(metavar="RECORD", help="A time record of motion, and of forces or a base.")
    ],
    *,
    out: Annotated[Path, o.file_option("Write .csv, .npz or .mat.")],
    plot: o.Plot = None,
    quantity: o.Reads = None,
    direction: o.Direction = None,
    units: o.Units = None,
    band: o.Band = None,
    exclude: o.Exclude = None,
    segment: Annotated[
        int | None, Option(metavar="N", help="The samples in each segment; chosen by default.")
    ] = None,
) -> None:
    """Average a time record into a frequency response, with its coherence.

    The force may be random, swept, or several blows. Drift and mains hum are removed.

    \b
    Example:
      gelfand response record.csv --out response.csv --plot response.png
    """
    start(inputs=[])
    import numpy as np

    from ..data.averaging import response_of
    from ..io.measurements.channels import Stated
    from ..io.measurements.read import read_recording, write_labelled
    from ..io.summary import data_in_words

    check_outputs([data_file], (out, [".csv", ".txt", ".npz", ".mat"]), (plot, PICTURES))
    reads: Any = quantity and quantity.value
    labels, recording = read_recording(data_file, Stated.of(reads, direction, units))
    tell(f"Read {data_in_words(recording)}.")
    found, words = response_of(recording, labels, band, segment)
    for low, high in o.excluded(exclude):
        found = found.without(low, high)

    def picture() -> object:
        from ..plot.responses import response_picture

        return response_picture(labels, found)

    with outputs(plot, picture, out, lambda path: write_labelled(path, labels, found)) as saved:
        for line in words:
            tell(line)
        coherence = np.median(np.asarray(found.coherence)[~np.isnan(found.values)])
        if saved:
            print(f"Wrote {data_in_words(found)}, to {out}.", end=" ")
        print(f"The median coherence is {coherence:.3f}.")
