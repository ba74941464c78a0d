"""The three fits. Each is a preset: it names the data that it is for, and holds what is known of
the weights and how hard to search. Any of them also takes a `Measurement`, or a list of data."""

import abc
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx

from ..core.checks import as_count
from ..core.devices import Devices, as_mesh
from ..data.kinds import Data
from ..data.measurement import Measurement
from ..errors import InputError
from ..estimation.case import Options
from ..forward.response import FrequencyResponse
from ..forward.spectrum import Spectrum
from ..graph.edges import Label

if TYPE_CHECKING:
    import optax


class FitMethod(eqx.Module):
    name: ClassVar[str]
    start: Any = eqx.field(default=None, kw_only=True)
    prior_std: Any = eqx.field(default=None, kw_only=True)
    fixed: Mapping[Label, Any] | None = eqx.field(default=None, kw_only=True)
    restarts: int | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        as_count(self.restarts or 0, "restarts", 0)

    @property
    def label(self) -> str:
        """What results and tables call it."""
        return self.name

    def _known(self) -> dict[str, Any]:
        """What it says of the weights and the data, as keywords of `checked_priors`."""
        return {"start": self.start, "prior_std": self.prior_std, "fixed": self.fixed}

    @abc.abstractmethod
    def _options(self, data: tuple[Data, ...]) -> Options:
        """How to fit these data. It refuses a lone data set that another preset is for."""


def _lone(data: tuple[Data, ...]) -> Data | None:
    """The data set, if there is just one and it is of a kind that has a preset of its own."""
    return data[0] if len(data) == 1 and not isinstance(data[0], Measurement) else None


def refuse_response(name: str, data: Data | None) -> None:
    if isinstance(data, FrequencyResponse):
        raise InputError(
            f"{name} takes no frequency response. Use FrequencyFit (--method frequency-fit)."
        )


class ModalFit(FitMethod):
    """Maximum likelihood on modes: all of them, the lowest, or a list with gaps.

    Attributes:
        start: A first guess: a number, an array or a mapping from labels.
        prior_std: The standard deviation of log mu about `start`, as a prior.
        fixed: Weights known beforehand, by label.
        normalised: False if each mode has an unknown scale.
        max_steps: The most Gauss-Newton steps on the likelihood in one attempt.
        restarts: The most further attempts, if the first does not explain the data. By default
            from 150 on a small graph down to 3 on a large one.
    """

    name: ClassVar[str] = "modal-fit"
    normalised: bool = eqx.field(default=True, static=True, kw_only=True)
    max_steps: int = eqx.field(default=100, static=True, kw_only=True)

    def __check_init__(self) -> None:
        as_count(self.max_steps, "max_steps")

    def _known(self) -> dict[str, Any]:
        return super()._known() | {"normalised": self.normalised}

    def _options(self, data: tuple[Data, ...]) -> Options:
        refuse_response(self.name, lone := _lone(data))
        if not isinstance(lone, Spectrum | None):
            raise InputError(
                f"This method needs a Spectrum, not a {type(lone).__name__}. For wave data use "
                "NDFit (--method nd-fit)."
            )
        return Options(self.restarts, final_steps=self.max_steps)


class FrequencyFit(FitMethod):
    """Maximum likelihood on a frequency response (FRF), with its damping.

    Attributes:
        start: A first guess: a number, an array or a mapping. By default the best constant.
        prior_std: The standard deviation of log mu about `start`, as a prior.
        fixed: Weights known beforehand, by label.
        max_steps: The most Gauss-Newton steps on the likelihood in one attempt.
        restarts: The most further attempts, if the first does not explain the data.
    """

    name: ClassVar[str] = "frequency-fit"
    max_steps: int = eqx.field(default=200, static=True, kw_only=True)

    def __check_init__(self) -> None:
        as_count(self.max_steps, "max_steps")

    def _options(self, data: tuple[Data, ...]) -> Options:
        if not isinstance(lone := _lone(data), FrequencyResponse | None):
            raise InputError(
                f"FrequencyFit needs a FrequencyResponse, not a {type(lone).__name__}. Leave the "
                "method out, and one is chosen for these data."
            )
        return Options(self.restarts, final_steps=self.max_steps)


class NDFit(FitMethod):
    """Least squares on an ND map, a recording, or the ND map of a complete spectrum.

    Attributes:
        optimiser: Any Optax optimiser, "lbfgs" or "gauss-newton". By default Gauss-Newton
            where its Jacobian is cheap, and L-BFGS elsewhere, finished by a few
            Gauss-Newton steps if the Jacobian fits.
        start: A first guess: a number, an array or a mapping. By default the best constant.
        fixed: Weights known beforehand, by label.
        bounds: (lowest, highest) weights, each a number or an array.
        prior_std: The standard deviation of log mu about `start`, as a prior.
        continuation: Whether to approach the data by stages in frequency or in time.
        T: The horizon of the ND map that is made from a spectrum.
        max_steps: The most steps in each stage.
        restarts: The most further attempts, if the first does not explain the data.
        devices: "all", or a list of devices, to share the shots out.
    """

    name: ClassVar[str] = "nd-fit"
    optimiser: "optax.GradientTransformation | str | None" = eqx.field(default=None, static=True)
    bounds: tuple[Any, Any] | None = eqx.field(default=None, kw_only=True)
    continuation: bool = eqx.field(default=True, static=True, kw_only=True)
    T: int | None = eqx.field(default=None, static=True, kw_only=True)
    max_steps: int | None = eqx.field(default=None, static=True, kw_only=True)
    devices: Devices = eqx.field(
        default=None,
        static=True,
        kw_only=True,
        converter=lambda d: tuple(d) if isinstance(d, list) else d,
    )

    def __check_init__(self) -> None:
        named = self.optimiser in (None, "lbfgs", "gauss-newton")
        if not (named or all(hasattr(self.optimiser, x) for x in ("init", "update"))):
            raise InputError('optimiser must be an Optax optimiser, "lbfgs" or "gauss-newton".')
        if self.bounds is not None and (
            not isinstance(self.bounds, tuple | list) or len(self.bounds) != 2
        ):
            raise InputError(f"bounds is {self.bounds!r}. Give a pair: (lowest, highest).")
        for name, least in (("T", 2), ("max_steps", 1)):
            if getattr(self, name) is not None:
                as_count(getattr(self, name), name, least)

    def _known(self) -> dict[str, Any]:
        return super()._known() | {"bounds": self.bounds}

    def _options(self, data: tuple[Data, ...]) -> Options:
        refuse_response(self.name, lone := _lone(data))
        return Options(
            restarts=self.restarts,
            optimiser=self.optimiser,
            continuation=self.continuation,
            stage_steps=self.max_steps,
            as_waves=isinstance(lone, Spectrum),
            horizon=self.T,
            mesh=as_mesh(self.devices),
        )


def fit_for(data: Data) -> type[FitMethod]:
    if isinstance(data, Spectrum):
        return ModalFit
    return FrequencyFit if isinstance(data, FrequencyResponse | Measurement) else NDFit


def fit_name(data: tuple[Data, ...]) -> str:
    """What a result calls the fit of these data."""
    first, *others = data
    if others:
        return "joint-fit"
    return "measurement-fit" if isinstance(first, Measurement) else fit_for(first).name
