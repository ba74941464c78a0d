"""The flags that say how to read data and fit them, and the steps that they call for."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from typer import Option

import gelfand_jax as gj

from ..errors import InputError, listing
from . import options as o
from .bands import in_bands, with_clock
from .runtime import activity, is_leader, start, tell, tell_idle, tell_read
from .shared import Known

if TYPE_CHECKING:
    from ..inverse.reconstruct import Method
    from .advice import Choices

Found = TypeVar("Found")


@dataclass(frozen=True)
class Fitting:
    boundary: o.Boundary = None
    noise: o.Noise = None
    method: Annotated[o.MethodName, Option(help="The method.")] = o.MethodName.AUTO
    guess: Annotated[
        Path | None, Option("--start", metavar="FILE", help="A first guess for a fit (vertex,mu).")
    ] = None
    fixed: Annotated[Path | None, o.file_option("Weights known beforehand (vertex,mu).")] = None
    quantity: o.Reads = None
    direction: o.Direction = None
    units: o.Units = None
    drive: o.Drive = None
    band: o.Band = None
    exclude: o.Exclude = None
    damping: Annotated[o.DampingName, Option(help="The damping to fit to responses.")] = (
        o.DampingName.AUTO
    )
    continuous: Annotated[
        bool | None,
        Option("--continuous/--discrete", help="A recording is real time, or the wave scheme."),
    ] = None
    substeps: Annotated[
        int | None,
        Option(metavar="N", min=1, help="Steps of the scheme in each sample of a recording."),
    ] = None
    checkpoint: Annotated[
        Path | None, o.file_option("Save a fit's progress (.npz), and resume from it.")
    ] = None
    effort: Annotated[o.Effort, Option(help="How hard a fit searches.")] = o.Effort.NORMAL
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="End a fit then, with its best result so far.")
    ] = None
    device: o.Device = None
    devices: o.Devices = None
    hosts: o.Hosts = None

    @property
    def files(self) -> list[Path | None]:
        return [self.boundary, self.guess, self.fixed]

    def start(self, inputs: list[Path]) -> Any:
        """Sets JAX up, and returns the devices to share work over."""
        return start(self.device, self.devices, self.hosts, inputs)

    def tests(
        self, network: "gj.Network", paths: list[Path], distinct: bool = False
    ) -> tuple["gj.Graph", list[Any]]:
        """The graph with every sensor that any file has, and each file's data; or with `distinct`,
        those of each file that is no copy of another."""
        from ..io.measurements.channels import Stated
        from ..io.measurements.read import read_tests, without_copies

        quantity: Any = self.quantity and self.quantity.value
        stated = Stated.of(quantity, self.direction, self.units, self.drive)
        graph, several = read_tests(network, paths, self.boundary, stated)
        several = without_copies(paths, several) if distinct else several
        tell_read(network, graph, *several)
        several = with_clock(several, self.continuous, self.substeps)
        return graph, in_bands(graph, several, self.band, self.exclude, may_drop=distinct)

    def run(
        self,
        fit: Callable[..., Found],
        graph: "gj.Graph",
        several: list[Any],
        known: Known,
        devices: Any,
    ) -> tuple[Found, list[str]]:
        """Calls `fit` with a method and the keywords of `reconstruct`, and shows its progress. Also
        gives the warnings that were said on the way, so that nobody need wait for them."""
        from ..io.graphs.vertices import MU, read_vertex_table

        held = graph._topology.held
        settings = {
            "start": self.guess and gj.io.read_weights(self.guess, graph),
            "fixed": self.fixed and read_vertex_table(self.fixed, graph.interior, MU, held=held),
        } | known.of_fit()
        settings = {name: value for name, value in settings.items() if value is not None}
        method = _method(self.method, several, settings, devices)
        self._tell_idle(method, settings, graph)
        stated: dict[str, Any] = known.of_network(graph) | {"damping": self.damping.value}
        stated |= {"effort": self.effort.value, "time_limit": self.time_limit}
        data = several if len(several) > 1 else several[0]
        saver = self.checkpoint and gj.io.Checkpoint(self.checkpoint, graph, data)
        said: list[str] = []
        with activity("Starting") as say:

            def progress(now: gj.Progress) -> None:
                for words in now.suspicions[len(said) :] if is_leader() else ():
                    tell(f"warning: {words}")
                    said.append(words)
                say(_progress_in_words(now))
                if saver:
                    saver(now)

            resume = saver.load() if saver else None
            return fit(method, noise=self.noise, progress=progress, resume=resume, **stated), said

    def choices(
        self, graph: "gj.Graph", several: list[Any], known: Known, **own: bool
    ) -> "Choices":
        """What a step may ask for. `own` says whether each further flag is open."""
        from ..explicit.method import ExplicitMethod
        from ..inverse.reconstruct import METHODS
        from .advice import Choices

        given = {
            field.name
            for flags in (self, known)
            for field in fields(flags)
            if getattr(flags, field.name) != field.default
        }
        is_explicit = self.method != o.MethodName.AUTO and isinstance(
            METHODS[self.method](), ExplicitMethod
        )
        suited = {"boundary": True, "noise": True, "edge_std": True, "gain_std": True}
        if not is_explicit:
            suited |= {
                "effort": True,
                "model_error": True,
                "fixed": known.total_mu is None and known.smooth is None,
                # One known weight has fixed the common factor already.
                "total_mu": self.fixed is None,
                "unknown_scale": self.method in (o.MethodName.AUTO, o.MethodName.MODAL_FIT),
                "substeps": any(
                    isinstance(x, gj.Recording) and x.substeps in (None, 1) for x in several
                ),
            }
        keywords = {name for name, is_so in (suited | own).items() if is_so}
        return Choices(keywords - given, given, graph.boundary, is_explicit)

    def _tell_idle(self, method: Any, settings: dict[str, Any], graph: "gj.Graph") -> None:
        from ..explicit.method import ExplicitMethod

        if isinstance(method, ExplicitMethod):
            tell_idle(
                f"on {self.method}, which makes no search",
                checkpoint=self.checkpoint,
                effort=self.effort != o.Effort.NORMAL,
                time_limit=self.time_limit,
            )
        if len(settings.get("fixed", ())) == len(graph.interior):
            tell_idle(
                "where every weight is fixed", start=self.guess, prior_std=settings.get("prior_std")
            )


def _progress_in_words(now: "gj.Progress") -> str:
    """This leaves out `seconds_left`. A task ends once it has succeeded, and its descents differ in
    length, so that figure is off by over a factor of two about half the time."""
    step = f"attempt {now.attempt + 1}, step {now.steps}, misfit {now.misfit:.2e}"
    return f"{now.method}: {now.task}; {step}"


def _method(
    name: o.MethodName, several: list[Any], settings: dict[str, Any], devices: Any
) -> "Method | None":
    from ..inverse.fits import fit_for
    from ..inverse.reconstruct import METHODS

    # Any fit takes several data sets, so the one that has the options asked for is chosen.
    fits = [fit_for(data) for data in several]
    wanted = gj.ModalFit if "normalised" in settings else gj.NDFit if devices else fits[-1]
    automatic = name == o.MethodName.AUTO
    if automatic:
        name = o.MethodName((wanted if wanted in fits else fits[-1]).name)
    if devices and name == o.MethodName.ND_FIT:
        settings = settings | {"devices": devices}
    elif devices:
        tell("notice: Only nd-fit has shots to share out, so this runs on one device.")
    if automatic and not settings:
        return None
    make: Any = METHODS[name]
    accepted = {field.name for field in fields(make())}
    flags = {"normalised": "unknown-scale", "prior_std": "prior-std"}
    if unused := [f"--{flags.get(k, k)}" for k in settings if k not in accepted]:
        raise InputError(
            f"{listing(unused)} does not apply to {name}. Leave it out, or choose another method."
        )
    return make(**settings)
