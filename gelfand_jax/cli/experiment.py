"""The flags that say which responses to simulate, and with what damping."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import gelfand_jax as gj

from ..errors import InputError
from . import options as o

SHOTS, STEPS_PER_LEVEL, LINES = 8, 16, 200
# By default a band runs from this share of the lowest mode to this multiple of the highest.
BELOW_MODES, ABOVE_MODES = 0.5, 1.1
# A record of real time has by default so many samples in the shortest period, and so many steps.
# Its blows are Gaussians so many samples wide, which leaves nothing at Nyquist's frequency.
SAMPLES_IN_PERIOD, LEAST_REAL_STEPS, BLOW_WIDTH = 8, 400, 2.0


def count_option(text: str, least: int = 1) -> Any:
    return Option(metavar="N", min=least, help=text)


@dataclass(frozen=True)
class Experiment:
    horizon: Annotated[
        int | None, Option("--T", metavar="T", min=1, help="The ND map on times 0 to 2T.")
    ] = None
    shots: Annotated[int | None, count_option("A recording of N impulses; 8 by default.")] = None
    steps: Annotated[
        int | None,
        count_option("Samples to record; 16 x depth by default, and 400 or more in real time.", 3),
    ] = None
    dt: Annotated[
        float | None, Option(metavar="STEP", help="The sampling step; a stable one by default.")
    ] = None
    substeps: Annotated[int, count_option("Steps of the scheme in each sample.")] = 1
    continuous: Annotated[
        bool, Option("--continuous", help="A recording of real time, with smooth blows.")
    ] = False
    shaken: Annotated[
        bool, Option("--shaken", help="Drive a recording or a response by moving the base.")
    ] = False
    lines: Annotated[
        int | None, count_option("A frequency response on N lines; 200 by default.")
    ] = None
    band: o.Band = None
    drives: Annotated[
        Path | None, o.file_option("Where a frequency response is driven (vertex).")
    ] = None
    quantity: o.Reads = None
    damping_ratio: Annotated[
        float | None,
        o.size_option("Rayleigh damping of this ratio in the lowest and highest mode."),
    ] = None
    rayleigh: Annotated[
        tuple[float, float] | None, Option(metavar="A B", help="The damping A M + B K.")
    ] = None
    vertex_damping: Annotated[
        Path | None, o.file_option("Dashpots to a wall (vertex,damping).")
    ] = None
    edge_damping: Annotated[float | None, Option(metavar="C", help="A dashpot on each edge.")] = (
        None
    )

    def __post_init__(self) -> None:
        if self.is_recording + self.is_response + bool(self.horizon) > 1:
            raise InputError(
                "--T, --shots or --steps, and --lines or --band ask for different data. Give one."
            )
        if self.substeps > 1 and not self.is_recording:
            raise InputError("--substeps needs --shots or --steps.")
        if self.dt is not None and not (self.is_recording or self.horizon):
            raise InputError("--dt needs --T, --shots or --steps.")
        if self.quantity and not (self.is_recording or self.is_response):
            raise InputError("--quantity needs --lines, --band, --shots or --steps.")
        if self.shaken and not (self.is_recording or self.is_response):
            raise InputError("--shaken needs --lines, --band, --shots or --steps.")
        if self.damping_ratio is not None and self.rayleigh is not None:
            raise InputError("--damping-ratio and --rayleigh both set Rayleigh damping. Give one.")

    @property
    def is_recording(self) -> bool:
        return bool(self.shots or self.steps or self.continuous)

    @property
    def is_response(self) -> bool:
        return bool(self.lines or self.band or self.drives)

    @property
    def files(self) -> list[Path | None]:
        return [self.drives, self.vertex_damping]

    def damping(self, graph: "gj.Graph", mu: Any) -> "gj.Damping | None":
        from ..io.graphs.vertices import DAMPING, read_vertex_table

        if self.damping_ratio is not None:
            rayleigh = gj.Damping.from_ratio(self.damping_ratio, *_natural_hertz(graph, mu))
        elif self.rayleigh or self.vertex_damping or self.edge_damping is not None:
            rayleigh = gj.Damping(*self.rayleigh or ())
        else:
            return None
        dashpots = self.vertex_damping and read_vertex_table(
            self.vertex_damping, graph.interior, DAMPING, held=graph._topology.held
        )
        return gj.Damping(
            rayleigh.mass, rayleigh.stiffness, vertices=dashpots, edges=self.edge_damping
        )

    def responses(
        self, graph: "gj.Graph", mu: Any, damping: "gj.Damping | None", devices: Any = None
    ) -> Any:
        """None if the flags ask for none."""
        if self.horizon:
            return gj.nd_map(graph, mu, self.horizon, self.dt, devices=devices, damping=damping)
        options = {"damping": damping, "quantity": str(self.quantity or "displacement")}
        if self.is_response:
            return self._frequency_response(graph, mu, options)
        return (
            self._recording(graph, mu, options | {"devices": devices})
            if self.is_recording
            else None
        )

    def of_study(self, graph: "gj.Graph", mu: Any) -> dict[str, Any]:
        damping = self.damping(graph, mu)
        return {"like": self.responses(graph, mu, damping), "damping": damping}

    def _frequency_response(self, graph: "gj.Graph", mu: Any, options: dict[str, Any]) -> Any:
        import numpy as np

        from ..forward.base import base_of
        from ..forward.transfer import require_room
        from ..io.graphs.vertices import read_vertex_table

        vertices, lines = graph._topology.vertices, self.lines or LINES
        base = base_of(graph)
        drives = [base] if self.shaken else graph.boundary
        if self.drives:
            listed = read_vertex_table(self.drives, (*vertices, base), held=graph._topology.held)
            drives = list(dict.fromkeys([*listed, base] if self.shaken else listed))
        require_room(
            len(vertices), lines, len(drives), "The frequency response", "Use fewer lines."
        )
        low, high = self.band or np.multiply(_natural_hertz(graph, mu), [BELOW_MODES, ABOVE_MODES])
        if not 0 <= low < high < np.inf:
            raise InputError(f"--band is {low:g} {high:g}. Give two frequencies, the lower first.")
        hertz = np.linspace(low, high, lines + (low == 0))[int(low == 0) :]
        return gj.frequency_response(graph, mu, hertz, drives=drives, **options)

    def _recording(self, graph: "gj.Graph", mu: Any, options: dict[str, Any]) -> Any:
        """One blow in each shot, at evenly spread places; or a jolt of the base."""
        import numpy as np

        from ..forward.wave import require_samples

        b, steps = len(graph.boundary), STEPS_PER_LEVEL * graph.depth
        shots = self.shots or (1 if self.shaken else min(SHOTS, b))
        steps = self.steps or max(steps, self.continuous * LEAST_REAL_STEPS)
        require_samples(shots * steps * b, self.substeps)
        blow, dt = np.arange(steps) == 1, self.dt
        if self.continuous:
            blow = np.exp(-((np.arange(steps) / BLOW_WIDTH - 7) ** 2) / 2)
            dt = 1 / (SAMPLES_IN_PERIOD * _natural_hertz(graph, mu)[1]) if dt is None else dt
        elif dt is None:
            dt = self.substeps * gj.stable_step(graph, mu, damping=options["damping"])
        source = np.zeros((shots, steps, b))
        source[np.arange(shots), :, ((np.arange(shots) + 0.5) * b / shots).astype(int)] = blow
        if self.shaken:
            source, options = None, options | {"ground": source.sum(axis=2)}
        return gj.record(
            graph, mu, source, dt, substeps=self.substeps, continuous=self.continuous, **options
        )


def _natural_hertz(graph: "gj.Graph", mu: Any) -> tuple[float, float]:
    """The lowest natural frequency above zero, and the highest."""
    import numpy as np

    from ..forward.modes import ZERO
    from ..forward.stability import largest_eigenvalue

    highest = float(largest_eigenvalue(graph, mu))
    lowest = np.asarray(gj.boundary_spectrum(graph, mu, min(len(mu), 8)).eigenvalues)
    lowest = lowest[lowest > ZERO * highest].min(initial=highest)
    return lowest**0.5 / (2 * np.pi), highest**0.5 / (2 * np.pi)
