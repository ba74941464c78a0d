"""Universal files: modes (datasets 55 and 2414), and responses and time records (58 and 58b).

pyuff is not used to read them. It drops a last dataset whose delimiter is padded, reads a scalar
shape as a vector, and cannot read complex shapes with rotations or uneven binary data.
"""

import warnings
from collections import Counter

from ....errors import InputError, Notice, listing
from ...files import PathLike
from ...labels import Lookup
from ..channels import Stated
from ..traces import Loaded
from .axes import Freedoms, local_axes
from .datasets import Dataset, datasets_in, is_universal
from .functions import RESPONSE, TIME_RECORD, function_type, read_records, read_responses
from .modes import is_mode, read_modes
from .systems import systems_of

__all__ = ["is_universal", "read_universal"]
# The number of an optional dataset says little to its owner, so a notice gives these names too.
_NAMES = {15: "nodes", 82: "trace lines", 151: "header", 1858: "qualifiers", 2412: "elements"}


def read_universal(path: PathLike, raw: bytes, lookup: Lookup, stated: Stated) -> Loaded:
    """A file with several kinds of data gives its responses, or else its modes."""
    datasets = datasets_in(raw)
    systems = systems_of(datasets)
    freedoms = Freedoms(lookup, stated.direction, local_axes(datasets))
    types = [function_type(x) for x in datasets]
    if RESPONSE in types:
        found = read_responses(datasets, systems, freedoms, stated)
    elif any(map(is_mode, datasets)):
        found = read_modes(datasets, systems, freedoms)
    elif TIME_RECORD in types:
        found = read_records(datasets, systems, freedoms, stated)
    else:
        raise InputError(
            "There are no modes (dataset 55 or 2414), frequency responses or time records (58). "
            f"The file has: {_in_words(datasets)}."
        )
    if skipped := [x for x in datasets if not x.is_read]:
        warnings.warn(f"Datasets of {path} were skipped: {_in_words(skipped)}.", Notice, 5)
    return found


def _in_words(datasets: list[Dataset]) -> str:
    counts = Counter((x.number, x.content or _NAMES.get(x.number, "")) for x in datasets)
    names = [
        f"{count} of type {number}" + (f" ({content})" if content else "")
        for (number, content), count in counts.items()
    ]
    return listing(names, len(names))
