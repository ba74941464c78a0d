"""What every experiment does first and last."""

import argparse
import csv
from pathlib import Path

from gelfand_jax.cli.runtime import start


def arguments(description, **defaults):
    """Parse the flags, and set JAX up as the command line does. Each default becomes a flag."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--device", help="cpu or gpu")
    for name, default in defaults.items():
        parser.add_argument(
            f"--{name}", type=str if default is None else type(default), default=default
        )
    options = parser.parse_args()
    start(options.device)
    options.out.mkdir(parents=True, exist_ok=True)
    return options


def save_table(path, rows, show=True):
    """Write dictionaries as CSV, and print them as Markdown."""
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    if show:
        for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
            print(
                "|", " | ".join(f"{x:.3g}" if isinstance(x, float) else str(x) for x in cells), "|"
            )
        print(flush=True)
