"""The inverse problem as a pytree of pure functions, for users to build on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import detached, host_arithmetic, to_device, to_host, xp
from ..core.tracing import choose, frozen, is_staging, is_traced, traced_like
from ..data.kinds import Data, DataSets
from ..diagnostics.assessment import assess
from ..diagnostics.summary import summarise
from ..diagnostics.twins import Twins, twins_of
from ..diagnostics.verdict import verdict
from ..errors import InputError
from ..estimation import density
from ..estimation.case import checked_case
from ..estimation.layout import Legend
from ..estimation.likelihood import Schedule
from ..estimation.noise import LOST
from ..estimation.objective import Model, on_device
from ..estimation.parameters import Unknowns, Vector
from ..estimation.progress import Monitor
from ..estimation.result import Result
from ..estimation.solvers import Plan, follow
from ..graph.edges import Label
from ..graph.graph import Graph
from ..likelihoods.models import ModelBuilder
from ..strategy.starts import direct, named_starts
from .derivatives import Live, with_derivatives
from .fits import fit_name

Params = dict[str, Float[Array, " size"]]
LOCAL = "One local descent. Multistart, model selection and fault isolation were skipped."


@dataclass(frozen=True)
class _Description:
    """What a problem holds beside its arrays."""

    labels: tuple[Label, ...]
    twins: Twins
    name: str
    log: tuple[str, ...]
    is_list: bool


@jax.tree_util.register_pytree_node_class
class Problem:
    """The posterior of the weights, given data and what else is known. It chooses nothing by trial.

    It is a pytree, and its methods are pure: they work under `jit`, `vmap` and `grad`, in the
    parameters and in all that the problem was built from. `reconstruct` is a search over it.

    Args:
        graph: The network, with its sensors or its boundary.
        data: A `Spectrum`, `FrequencyResponse`, `NDMap`, `Recording` or `Measurement`, or a list of
            them. A recording is taken for the wave scheme unless it says `continuous=True`.
        start: The weights in `initial`: a number, an array or a mapping. By default the constant
            that fits best.
        prior_std: The standard deviation of log mu about `start`, as a prior.
        fixed: Weights known beforehand, by label.
        penalty: `penalty(mu)` is a further negative log prior.
        normalised: False if each mode has an unknown scale.
        damping: As in `reconstruct`, but "auto" is Rayleigh's for a frequency response or a record
            of real time, and otherwise none.
        discrepancy: As in `reconstruct`, but by default there is none.
        noise, frequency_noise, edge_std, gain_std, model_error, total_mu, groups, smooth: As in
            `reconstruct`.

    Example:
        problem = Problem(graph, modes, edge_std=0.05)
        result = jax.jit(problem.refine)(problem.initial)
    """

    _x: Vector
    _model: Model
    _plan: Plan
    _legend: Legend
    _screened: Unknowns | None
    _data: tuple[Data, ...]
    _schedules: tuple[Schedule, ...]
    _tolerance: Float[Array, ""]
    _FIELDS = ("_x", "_model", "_plan", "_legend", "_screened", "_data", "_schedules", "_tolerance")

    def __init__(
        self,
        graph: Graph,
        data: DataSets,
        *,
        start: Any = None,
        prior_std: Any = None,
        fixed: Mapping[Label, Any] | None = None,
        penalty: Callable[[Float[Array, " n"]], Float[Array, ""]] | None = None,
        normalised: bool = True,
        noise: Any = None,
        frequency_noise: Any = None,
        edge_std: Any = None,
        gain_std: Any = None,
        model_error: Any = None,
        total_mu: Any = None,
        groups: Any = None,
        smooth: float | None = None,
        damping: str = "auto",
        discrepancy: Mapping[str, Any] | None = None,
    ) -> None:
        case = checked_case(
            graph,
            data,
            noise,
            start=start,
            prior_std=prior_std,
            fixed=fixed,
            penalty=penalty,
            normalised=normalised,
            frequency_noise=frequency_noise,
            edge_std=edge_std,
            gain_std=gain_std,
            model_error=model_error,
            total_mu=total_mu,
            groups=groups,
            smooth=smooth,
            damping=damping,
            discrepancy=discrepancy,
        ).with_options(allows_host=False)
        with host_arithmetic(len(graph.interior)):
            builder = ModelBuilder(case)
            setup = builder.build(builder.first_variant())
            held_case, held = (
                frozen(case),
                setup._replace(model=detached(setup.model), start=detached(setup.start)),
            )
            from_afar = next(
                x for x in named_starts(held_case, held, to_compile=True) if x.from_afar
            )
            twins = twins_of(held_case, held)
            self._x = setup.model.unknowns.at(setup.start)
        self._model, self._plan, self._screened = setup.model, setup.plan, setup.screened
        self._legend, self._data, self._schedules = (
            setup.layout.legend(),
            case.data,
            from_afar.schedules,
        )
        self._tolerance = held_case.priors.largest_tolerance
        log = (LOCAL, *builder.words(setup.variant))
        self._description = _Description(
            graph.interior, twins, fit_name(case.data), log, case.is_list
        )

    def tree_flatten(self) -> tuple[tuple, _Description]:
        return tuple(getattr(self, name) for name in self._FIELDS), self._description

    @classmethod
    def tree_unflatten(cls, description: _Description, fields: tuple) -> "Problem":
        problem = object.__new__(cls)
        vars(problem).update(zip(cls._FIELDS, fields, strict=True), _description=description)
        return problem

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}: {x.stop - x.start}" for name, x in self._places().items())
        return f"Problem({', '.join(type(data).__name__ for data in self._data)}; {sizes})"

    @property
    def initial(self) -> Params:
        """The unknowns at their starting values, as a dictionary of unconstrained arrays.

        "log_mu" has an entry for each free weight or group, or with `smooth` for each pattern. The
        others, such as "edges" and "sensor_gains", are zero at their given values.
        """
        return to_device({name: self._x[place] for name, place in self._places().items()})

    def mu(self, params: Params) -> Float[Array, " n"]:
        """The weights that these parameters stand for, in the order of `graph.interior`."""
        return self._evaluated(lambda model, x: xp.exp(model.unknowns.log_mu(x)), params)

    def predict(self, params: Params) -> Any:
        """The data that these parameters give, laid out as the measured ones: for a `Measurement`
        an array, and for a list of data a list."""

        def predicted(model: Model, x: Vector) -> list[Any]:
            parameters, comparisons = model.unknowns.parameters(x), density.comparisons_at(model, x)
            return [
                one.as_data(data, parameters, comparison, density.nominal_weights(one))
                for one, data, comparison in zip(
                    model.likelihoods, self._data, comparisons, strict=True
                )
            ]

        return self._unlisted(self._evaluated(predicted, params))

    def residual(self, params: Params) -> Float[Array, " rows"]:
        """One vector for a least-squares solver: the errors of each data set, and then a row for
        the Gaussian prior of each parameter, all in standard deviations.

        Noise is taken to be relative for modes and frequency responses and additive otherwise, and
        1% where it was not stated. A penalty is no sum of squares, and is left out.
        """
        return self._evaluated(density.residual, params)

    def log_density(self, params: Params) -> Float[Array, ""]:
        """The log posterior density of the parameters, up to a constant, with the penalty.

        For data with standard errors it is `-sum(residual**2) / 2 - penalty(mu)`. What is not known
        of the noise is integrated out: whether it is relative or additive, and its level. The
        constant depends on the stated noise and on the widths of the priors, so those cannot be
        learnt by maximising this.
        """
        return self._evaluated(density.log_density, params)

    def refine(self, params: Params, *, covariance: bool = False) -> Result:
        """One local descent from these parameters, with error bars and the tests of the residual.

        Data that the parameters miss by over 30% are approached through their first continuation
        schedule. No other start is tried, so a second minimum that fits as well goes unnoticed.

        Args:
            params: In the form of `initial`.
            covariance: Whether to fill `result.covariance`.

        Returns:
            A result, as from `reconstruct`, with no history and no hints.
        """
        about, x = self._description, frozen(self._vector(params))
        model, legend, data, screened = detached(
            (self._model, self._legend, self._data, self._screened)
        )
        if is_traced((model, x)) or is_staging():
            x = traced_like(x, model)
        with host_arithmetic(len(about.labels)):
            resident = model if is_traced(x) else on_device(model)
            fit = follow(
                resident, self._plan, x, _schedules_from(model, x, detached(self._schedules))
            )
            minimum = to_host(assess(resident, self._plan, fit, screened))
            estimate = summarise(model, legend, minimum, data)
            monitor = Monitor(about.name, log=list(about.log))
            result = verdict(
                estimate, about.labels, about.twins, self._tolerance, monitor, covariance
            )
            result = with_derivatives(
                result, Live(self._model, self._legend, self._data, self._plan, minimum)
            )
        return replace(result, predicted=self._unlisted(result.predicted))

    def _places(self) -> dict[str, slice]:
        unknowns = self._model.unknowns
        return {"log_mu": slice(0, unknowns.groups)} | {
            x.name: place for x, place in unknowns.blocks()
        }

    def _vector(self, params: Params) -> Vector:
        wanted = {name: (place.stop - place.start,) for name, place in self._places().items()}
        found = (
            {k: np.shape(x) for k, x in params.items()}
            if isinstance(params, Mapping)
            else type(params).__name__
        )
        if found != wanted:
            raise InputError(
                f"params must have the form of problem.initial, {wanted}, and is {found}. Start "
                "from that, or use vmap for a batch."
            )
        return xp.concatenate([to_host(jnp.asarray(params[name], float)) for name in wanted])

    def _evaluated(self, function: Callable[[Model, Vector], Any], params: Params) -> Any:
        with host_arithmetic(len(self._description.labels)):
            return to_device(function(to_host(self._model), self._vector(params)))

    def _unlisted(self, predicted: list[Any]) -> Any:
        return predicted if self._description.is_list else predicted[0]


def _schedules_from(
    model: Model, x: Vector, from_afar: tuple[Schedule, ...]
) -> tuple[Schedule, ...]:
    """A continuation could lead away from a minimum that is near, so it is skipped there."""
    pairs = zip(density.misfits_at(model, x), direct(model, from_afar), from_afar, strict=True)
    return tuple(choose(misfit < LOST, straight, staged) for misfit, straight, staged in pairs)
