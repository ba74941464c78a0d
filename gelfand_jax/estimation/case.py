"""One inverse problem as the user has posed it, checked."""

from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from ..core.arrays import detached, pytree, static
from ..core.functions import as_function
from ..core.precision import in_double
from ..core.tracing import on_host
from ..data.averaging import Averaging
from ..data.copies import notice_copies
from ..data.kinds import Data, DataSets, as_tuple, measured, with_measured
from ..data.measurement import Measurement
from ..errors import InputError, about, argument
from ..forward.spectrum import Spectrum
from ..graph.condensation import springs_in, with_springs
from ..graph.graph import Graph, require_graph
from .nuisance import near_pairs, with_idle_edges
from .priors import Priors, checked_level, checked_priors
from .states import States
from .variables import require_arguments

EFFORTS = ("quick", "normal", "thorough")


@dataclass(frozen=True, eq=False)
class Options:
    """How to fit, as against what is known. None leaves a choice to us.

    Attributes:
        final_steps: The most steps on the raw data in one attempt.
        stage_steps: The most steps in each stage.
        as_waves: Whether a lone spectrum is fitted through its ND map, up to this `horizon`.
        averaged: The places of the records that are fitted through their averaged responses, each
            with how it is averaged.
        beginnings: The places of the records of which only the first so many steps are fitted.
        allows_host: Whether a large graph's modes may come from SciPy, which has no derivative.
        effort: How long to search, as one of `EFFORTS`.
    """

    restarts: int | None = None
    optimiser: Any = None
    continuation: bool = True
    final_steps: int | None = None
    stage_steps: int | None = None
    as_waves: bool = False
    horizon: int | None = None
    mesh: Mesh | None = None
    averaged: tuple[tuple[int, Averaging], ...] = ()
    beginnings: tuple[tuple[int, int], ...] = ()
    allows_host: bool = True
    effort: str = "normal"

    @property
    def is_thorough(self) -> bool:
        return self.effort == "thorough"


@pytree
class Case:
    """`noise` has the stated level of each data set, or NaN. `is_list` says whether the user gave
    a list. The `predict` of a measurement here takes arrays: the springs, `boundary_mu`, mu,
    and its unknowns. Without `states`, all the data are of one unchanged network."""

    graph: Graph
    data: tuple[Data, ...]
    noise: tuple[Float[Array, ""], ...]
    priors: Priors
    is_list: bool = static()
    options: Options = static()
    states: States | None = None

    def with_data(self, index: int, data: Data) -> "Case":
        return replace(self, data=(*self.data[:index], data, *self.data[index + 1 :]))

    def with_priors(self, **changes: Any) -> "Case":
        return replace(self, priors=replace(self.priors, **changes))

    def with_springs(self, springs: Float[Array, " springs"]) -> "Case":
        return replace(self, graph=with_springs(self.graph, springs))

    def with_options(self, **changes: Any) -> "Case":
        return replace(self, options=replace(self.options, **changes))

    def of_state(self, state: int) -> "Case":
        """The data of one later state alone. What is known of the base's weights says nothing of
        that state's."""
        assert self.states is not None
        places = [k for k, own in enumerate(self.states.of_data) if own == state]
        data, noise = (tuple(x[k] for k in places) for x in (self.data, self.noise))
        free = self.with_priors(owner=np.arange(len(self.graph.interior)))
        return replace(free, data=data, noise=noise, states=None)

    def about(self, index: int, words: str) -> str:
        """Words that concern one data set, with its number if there are several."""
        if self.states is not None:
            return about(self.states.about(index), words)
        return words if len(self.data) == 1 else about(f"Data set {index + 1}", words)


def checked_case(
    graph: Graph, data: DataSets, noise: Any = None, states: States | None = None, **known: Any
) -> Case:
    """`known` are the keywords of `checked_priors`."""
    require_graph(graph)
    several, is_list = as_tuple(data), isinstance(data, list | tuple)
    is_for_each = is_list and (isinstance(noise, list | tuple) or np.ndim(noise) == 1)
    levels = noise if is_for_each else [noise] * len(several)
    if len(levels) != len(several):
        raise InputError(
            f"noise has {len(levels)} entries for {len(several)} data sets. Give one level for "
            "all, or a level or None for each."
        )
    of_data = [in_double(one.unknowns) for one in several if isinstance(one, Measurement)]
    priors = checked_priors(graph, of_data=of_data, **known)
    _require_a_use(priors, several)
    if priors.fixes_every_weight and states is None:
        _require_an_unknown(priors)
    notice_copies(several)
    several = tuple(_checked_data(graph, priors, one) for one in several)
    levels = tuple(checked_level(level, "noise") for level in levels)
    case = Case(graph, several, levels, priors, is_list, Options(), states)
    if priors.edges is None:
        return case
    # All that is read from the graph before the fit then sees the edges at their start.
    return case.with_springs(detached(priors.edges).at_start())


def _require_an_unknown(priors: Priors) -> None:
    if not priors.variables and set(priors.stated()) <= {"frequency_noise", "groups"}:
        raise InputError(
            "Every weight is fixed, so there is nothing to fit. Leave one free; or, to find the "
            "springs, give edge_std=inf (--edge-std inf)."
        )


def _require_a_use(priors: Priors, several: tuple[Data, ...]) -> None:
    """What is stated must apply to some data set, or it would be ignored in silence."""
    stated = priors.stated()
    if "frequency_noise" in stated and not any(isinstance(one, Spectrum) for one in several):
        raise InputError(
            f"{argument('frequency_noise')} applies to modes fitted by ModalFit, and there are "
            "none. Leave it out."
        )
    if "damping" in stated and all(isinstance(one, Spectrum | Measurement) for one in several):
        raise InputError(
            f"{argument('damping')} applies to responses, not to modes or a Measurement. Leave it "
            "out."
        )
    if "drive_std" in stated and all(isinstance(one, Spectrum | Measurement) for one in several):
        raise InputError(
            f"{argument('drive_std')} applies to responses to a force, not to modes or a "
            "Measurement. Leave it out; a Measurement can have its gain as an Unknown."
        )
    if priors.gain_std is not None and all(
        isinstance(one, Measurement) and one.values.shape[-1:] != priors.gain_std.shape
        for one in several
    ):
        raise InputError(
            "gain_std needs the last axis of the values to have an entry for each of the graph's "
            f"{len(priors.gain_std)} sensors. Lay them out so, or leave it out."
        )


def _checked_data(graph: Graph, priors: Priors, data: Data) -> Data:
    if isinstance(data, Measurement):
        data = _with_traced_physics(graph, priors, data)
    values = on_host(measured(data)[-1])
    # A value of zero with a standard error is a constraint, and no empty file.
    may_be_zero = isinstance(data, Measurement) and data.std is not None
    if (
        values is not None
        and not may_be_zero
        and (values == 0).any()
        and not np.nan_to_num(values).any()
    ):
        raise InputError("The measured values are all zero. Check that the right data were loaded.")
    if isinstance(data, Measurement):
        if values is not None and np.isnan(values).all():
            raise InputError("The values of a Measurement are all NaN. Give at least one number.")
        return with_measured(data, (in_double(data.values),))
    return in_double(data)


def _with_traced_physics(graph: Graph, priors: Priors, data: Measurement) -> Measurement:
    """Its `predict` becomes a pytree that shows all the arrays that it holds, even in a closure."""
    if priors.model_error is not None:
        graph = with_idle_edges(graph, near_pairs(graph._topology))
    edges, topology = len(graph.weights), graph._topology

    names = tuple(data.unknowns)
    require_arguments(data.predict, "predict", ("graph", "mu"), names)

    def call(physics: Any, springs: Array, boundary_mu: Array, mu: Array, *own: Array) -> Array:
        network = Graph(springs[:edges], boundary_mu, springs[edges:], topology)
        predicted = physics(network, mu, **dict(zip(names, own, strict=True)))
        if not isinstance(predicted, jax.Array | np.ndarray | float):
            raise InputError(
                f"predict returns a {type(predicted).__name__}. Return one array, of the shape of "
                "the values."
            )
        return jnp.asarray(predicted)

    arguments = springs_in(graph), graph.boundary_mu, np.ones(len(graph.interior))
    arguments += tuple(priors.variables[name].start for name in names)
    function, form = as_function(data.predict, "predict", arguments, call)
    if form.shape != data.values.shape:
        raise InputError(
            f"predict returns an array of shape {form.shape}, and the values have shape "
            f"{data.values.shape}. Make them agree."
        )
    if (form.dtype.kind == "c") != jnp.iscomplexobj(data.values):
        raise InputError(
            f"predict returns {form.dtype}, and the values are {data.values.dtype}. Make both "
            "real, or both complex."
        )
    return eqx.tree_at(lambda x: x.predict, data, function, is_leaf=lambda x: x is data.predict)
