"""Help whose flags are grouped by what a user knows or wants."""

from dataclasses import fields
from typing import Any

from typer.core import TyperCommand

from .experiment import Experiment
from .shared import Reading

# By the names of the parameters. A flag goes into the first group that lists it.
GROUPS = {
    "Arguments": ["graph_file", "data_file", "data_files"],
    "What to write": ["out", "plot", "json", "verbose", "checkpoint"],
    "What has changed": ["what", "added"],
    "What was measured": [
        *("boundary", "sensors", "modes", "quantity", "direction", "band", "exclude"),
        *("continuous", "substeps", "units", "drive"),
        *("noise", "noise_kind", "frequency_noise", "gain_std", "drive_std", "unknown_scale"),
    ],
    "What you know of the weights": [
        *("mu", "total_mu", "fixed", "groups"),
        *("smooth", "guess", "prior_std"),
    ],
    "What you know of the network": ["edge_std", "model_error", "damping", "ground", "massless"],
    "Which responses to simulate": [field.name for field in fields(Experiment)],
    "How to read the graph": [field.name for field in fields(Reading)],
    "How long to search": ["effort", "time_limit"],
    "Where to compute": ["device", "devices", "hosts"],
}


class GroupedHelp(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Typer has no flag that takes a pair several times. So it gets each number by itself."""
        spelt = list(args)
        for k in reversed(range(len(args) - 2)):
            if args[k] == "--exclude" and not args[k + 2].startswith("--"):
                spelt.insert(k + 2, "--exclude")
        return super().parse_args(ctx, spelt)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        left = {flag.name: flag.get_help_record(ctx) for flag in self.get_params(ctx)}
        for title, names in [*GROUPS.items(), ("Other options", list(left))]:
            if rows := [row for name in names if (row := left.pop(name, None))]:
                with formatter.section(title):
                    formatter.write_dl(rows)
