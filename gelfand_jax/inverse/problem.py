"""The inverse problem as a pytree of pure functions, for users to build on."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import detached, host_arithmetic, to_device, to_host, xp
from ..core.checks import as_real
from ..core.conventions import conventional, conventional_init
from ..core.precision import in_double_precision
from ..core.tracing import choose, frozen, is_hidden, is_staging, is_traced, traced_like, when
from ..data.kinds import Data, DataSets
from ..data.unknown import Parametrised
from ..diagnostics.assessment import Minimum, assess
from ..diagnostics.summary import summarise
from ..diagnostics.twins import Twins, twins_of, unless_equal
from ..diagnostics.verdict import verdict
from ..errors import InputError
from ..estimation import density
from ..estimation.blocks import Block
from ..estimation.case import Case, checked_case
from ..estimation.gauss_newton import GAUSS_NEWTON
from ..estimation.irls import Weighting, descend_as_weighted
from ..estimation.legend import Legend
from ..estimation.likelihood import Schedule
from ..estimation.noise import LOST
from ..estimation.objective import Fit, Model, on_device
from ..estimation.progress import Monitor
from ..estimation.result import Estimate, Result
from ..estimation.solvers import Plan, follow
from ..estimation.unknowns import Unknowns, Vector
from ..graph.edges import Label
from ..graph.graph import Graph
from ..likelihoods.models import ModelBuilder
from ..likelihoods.scales import with_scales
from ..likelihoods.variants import Setup
from ..strategy.starts import direct, named_starts
from .derivatives import Live, with_derivatives
from .fits import fit_name
from .setting import in_own_setting, is_large, on_cpu_if

Params = dict[str, Float[Array, "..."]]
LOCAL = "One local descent. Multistart, model selection and fault isolation were skipped."


@dataclass(frozen=True)
class _Description:
    """What a problem holds beside its arrays."""

    labels: tuple[Label, ...]
    twins: Twins
    name: str
    log: tuple[str, ...]
    is_list: bool
    is_small: bool
    has_formula: bool


@jax.tree_util.register_pytree_node_class
class Problem:
    """The posterior of the weights as pure functions, for your own optimiser or sampler.

    For data with standard errors, and up to a constant,

        log_density(params) = -sum(residual(params)^2) / 2 - penalty(mu(params))

    It is a pytree, and its methods work under `jit`, `vmap` and `grad`, in the parameters and in
    all that the problem was built from. It chooses nothing by trial; `reconstruct` is a search over
    such problems, and `Result.problem` is the one that it ended on.

    Args:
        graph: The network, with its sensors or its boundary.
        data: A `Spectrum`, `FrequencyResponse`, `NDMap`, `Recording` or `Measurement`, or a list of
            them. A recording is taken for the wave scheme unless it says `continuous=True`.
        start: The weights in `initial`: one number, an array of shape (n,), or a mapping from
            labels. By default the constant that fits best.
        prior_std: The standard deviation of a Gaussian prior on log mu about `start`: one number,
            an array of shape (n,), or a mapping. 0.1 means that the guess is good to about 10%. By
            default there is only a very weak prior.
        fixed: Weights that are known and are not fitted, as a mapping from labels. By default all
            are fitted.
        penalty: A further negative log prior, `penalty(mu)`. See `reconstruct`.
        normalised: True if modes are normalised to the masses, and False if each has an unknown
            scale.
        noise: The size of the noise relative to the data, or a list with an entry for each data
            set. By default it is unknown; see `residual` and `log_density`.
        frequency_noise: The relative noise of the natural frequencies, where it is not `noise`. See
            `reconstruct`.
        edge_std: The relative uncertainty of the edge weights and the grounding, which are exact by
            default. See `reconstruct`.
        gain_std: The relative uncertainty of the calibration of sensors and drives, which is exact
            by default. See `reconstruct`.
        drive_std: The relative uncertainty of the calibration of each force, or `inf`. See
            `reconstruct`.
        model_error: The relative size of springs that the graph may lack. By default it lacks none.
            See `reconstruct`.
        total_mu: The sum of the weights, if it is known.
        groups: Vertices that share one weight. By default each has its own. See `reconstruct`.
        smooth: The number of edges over which the weights vary smoothly, if they do. See
            `reconstruct`.
        damping: The kind of damping to fit, as in `reconstruct`. Here "auto" is Rayleigh's for a
            frequency response or a record of real time, and otherwise none.
        discrepancy: The size of effects that the model leaves out, as in `reconstruct`. Here the
            default allows for none.
        mu: A `Parametrised` that gives the weights. See `reconstruct`.
        edges: A `Parametrised` that gives the edge weights, in place of the graph's.

    Examples:
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> modes = gj.boundary_spectrum(graph, [1.0, 2.0, 3.0])
        >>> problem = gj.Problem(graph, modes, start=2.0, noise=0.01)
        >>> print(list(problem.initial), problem.mu(problem.initial).round(2))
        ['log_mu'] [2. 2. 2.]
        >>> print(problem.refine(problem.initial).mu.round(2))
        [1. 2. 3.]
    """

    _x: Vector
    _model: Model
    _plan: Plan
    _legend: Legend
    _screened: Unknowns | None
    _data: tuple[Data, ...]
    _schedules: tuple[Schedule, ...]
    _tolerance: Float[Array, ""]
    _weighting: Weighting | None
    _FIELDS = (
        *("_x", "_model", "_plan", "_legend", "_screened"),
        *("_data", "_schedules", "_tolerance", "_weighting"),
    )

    @conventional_init
    @in_own_setting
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
        drive_std: Any = None,
        model_error: Any = None,
        total_mu: Any = None,
        groups: Any = None,
        smooth: float | None = None,
        damping: str = "auto",
        discrepancy: Mapping[str, Any] | None = None,
        mu: Parametrised | None = None,
        edges: Parametrised | None = None,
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
            drive_std=drive_std,
            model_error=model_error,
            total_mu=total_mu,
            groups=groups,
            smooth=smooth,
            damping=damping,
            discrepancy=discrepancy,
            mu=mu,
            edges=edges,
        ).with_options(allows_host=False)
        with host_arithmetic(len(graph.interior)):
            builder = ModelBuilder(case := with_scales(case))
            setup = builder.build(builder.first_variant())
            self._pose(case, setup, None, builder.words(setup.variant))

    @classmethod
    def _at(cls, case: Case, setup: Setup, fit: Fit | None) -> "Problem":
        """The problem that a search has ended on, with the weights of its last descent."""
        problem = object.__new__(cls)
        problem._pose(case, setup, fit, [])
        return problem

    def _pose(self, case: Case, setup: Setup, fit: Fit | None, log: list[str]) -> None:
        held_case = frozen(case)
        held = setup._replace(model=detached(setup.model), start=detached(setup.start))
        starts = named_starts(held_case, held, to_compile=True)
        self._x = setup.model.unknowns.at(setup.start) if fit is None else fit.x
        self._model, self._plan, self._screened = setup.model, setup.plan, setup.screened
        self._legend, self._data = setup.layout.legend(), case.data
        self._schedules = next(start for start in starts if start.from_afar).schedules
        self._tolerance = held_case.priors.largest_tolerance
        self._weighting = None if fit is None else Weighting.of(fit)
        self._description = _Description(
            labels=case.graph.interior,
            twins=twins_of(held_case, held.model, held.start),
            name=fit_name(case.data),
            log=(LOCAL, *log),
            is_list=case.is_list,
            is_small=not is_large(case.graph, list(case.data)),
            has_formula=case.priors.mu is not None,
        )

    def tree_flatten(self) -> tuple[tuple, _Description]:
        """Take the problem apart, as JAX does with any pytree. You need not call it.

        Returns:
            The fields that hold arrays.
            The static description of the problem.
        """
        return tuple(getattr(self, name) for name in self._FIELDS), self._description

    @classmethod
    def tree_unflatten(cls, description: _Description, fields: tuple) -> "Problem":
        """Put a problem together again, as JAX does with any pytree. You need not call it.

        Args:
            description: The static description, from `tree_flatten`.
            fields: The fields that hold arrays, from `tree_flatten`.

        Returns:
            The problem.
        """
        problem = object.__new__(cls)
        vars(problem).update(zip(cls._FIELDS, fields, strict=True), _description=description)
        return problem

    def __repr__(self) -> str:
        sizes = ", ".join(f"{block.name}: {len(block.std)}" for block, _ in self._blocks())
        return f"Problem({', '.join(type(data).__name__ for data in self._data)}; {sizes})"

    @property
    @conventional
    @in_double_precision
    def initial(self) -> Params:
        """The unknowns at their starting values; for `Result.problem`, at its minimum.

        Returns:
            A dictionary of unconstrained arrays. "log_mu" has an entry for each free weight or
                group, or with `smooth` for each pattern. An `Unknown` is there as it is, or if
                positive as its logarithm. The others, such as "edges" and "sensor_gains", are zero
                at their `Fitted.nominal` values.
        """
        return to_device({x.name: x.to_params(self._x[place]) for x, place in self._blocks()})

    @conventional
    @in_double_precision
    def mu(self, params: Params) -> Float[Array, " n"]:
        """The weights that parameters stand for, with any groups, fixed weights and total applied.

        Args:
            params: A dictionary with the keys and shapes of `initial`.

        Returns:
            The weights, of shape (n,), in the order of `graph.interior`.
        """
        return self._evaluated(lambda model, x: xp.exp(model.unknowns.log_mu(x)), params)

    @conventional
    @in_double_precision
    def predict(self, params: Params) -> Any:
        """The data that parameters give.

        Args:
            params: A dictionary with the keys and shapes of `initial`.

        Returns:
            Data of the kind and shapes of the measured ones. For a `Measurement` it is an array,
                and for a list of data a list.
        """

        def predicted(model: Model, x: Vector) -> list[Any]:
            parameters, comparisons = model.unknowns.parameters(x), density.comparisons_at(model, x)
            return [
                one.as_data(data, parameters, comparison, density.nominal_weights(one))
                for one, data, comparison in zip(
                    model.likelihoods, self._data, comparisons, strict=True
                )
            ]

        return self._unlisted(self._evaluated(predicted, params))

    @conventional
    @in_double_precision
    def residual(self, params: Params) -> Float[Array, " rows"]:
        """The weighted residual, as one vector for a least-squares solver.

        Noise is taken to be relative for modes and frequency responses and additive otherwise, and
        1% where it was not stated. A penalty is no sum of squares, and is left out.

        Args:
            params: A dictionary with the keys and shapes of `initial`.

        Returns:
            A real vector of shape (rows,), in standard deviations. It has the errors of each data
                set, and then a row for the Gaussian prior of each parameter.
        """
        return self._evaluated(density.residual, params)

    @conventional
    @in_double_precision
    def log_density(self, params: Params) -> Float[Array, ""]:
        """The log posterior density of the parameters, up to a constant, with the penalty.

        For data with standard errors it is

            -sum(residual^2) / 2 - penalty(mu)

        What is not known of the noise is integrated out: whether it is relative or additive, and
        its level. The constant depends on the stated noise and on the widths of the priors, so
        those cannot be learnt by maximising this.

        Args:
            params: A dictionary with the keys and shapes of `initial`.

        Returns:
            A scalar.
        """
        return self._evaluated(density.log_density, params)

    @conventional
    @in_double_precision
    def refine(self, params: Params, *, covariance: bool = False) -> Result:
        """Make one local descent from these parameters, with error bars and tests of the residual.

        Data that the parameters miss by over 30% are approached through their first continuation
        schedule. No other start is tried, so a second minimum that fits as well goes unnoticed.
        `Result.problem` keeps the noise that its search has learnt.

        Args:
            params: Where to start: a dictionary with the keys and shapes of `initial`.
            covariance: Whether to fill `result.covariance`, of shape (n, n).

        Returns:
            A `Result`, as from `reconstruct`, with no history and no hints.
        """
        about, x = self._description, frozen(self._vector(params))
        model, legend, data, screened = detached(
            (self._model, self._legend, self._data, self._screened)
        )
        if is_traced((model, x)) or is_staging():
            x = traced_like(x, model)
        with self._setting(x):
            resident = model if is_traced(x) else on_device(model)
            fit = self._descended(model, resident, x)
            minimum = to_host(assess(resident, self._plan, fit, screened))
            estimate = summarise(model, legend, minimum, data)
            monitor = Monitor(about.name, log=list(about.log))
            return self._result(estimate, minimum, monitor, covariance)

    def _descended(self, model: Model, resident: Model, x: Vector) -> Fit:
        """A continuation could lead away from a minimum that is near, so it is skipped there."""
        plan, (from_afar, weighting) = self._plan, detached((self._schedules, self._weighting))
        are_near = [misfit < LOST for misfit in density.misfits_at(model, x)]
        triples = zip(are_near, direct(model, from_afar), from_afar, strict=True)
        schedules = tuple(choose(*triple) for triple in triples)
        if weighting is None:
            return follow(resident, plan, x, schedules)
        x = when(~xp.stack(are_near).all(), lambda x: follow(resident, plan, x, schedules).x, x)
        solver = GAUSS_NEWTON if plan.polishes else plan.solver
        return descend_as_weighted(resident, solver, x, weighting, plan.budget.final_steps)

    def _result(
        self, estimate: Estimate, minimum: Minimum | None, monitor: Monitor, covariance: bool
    ) -> Result:
        """The verdict on a fit of this problem, and then its derivatives."""
        about = self._description
        twins = unless_equal(about.twins, estimate) if about.has_formula else about.twins
        judges_others = self._legend.fixes_weights and not self._model.states
        result = verdict(
            estimate, about.labels, twins, self._tolerance, monitor, covariance, judges_others
        )
        if minimum is not None:
            result = with_derivatives(result, self._live(minimum))
        return replace(result, predicted=result.predicted and self._unlisted(result.predicted))

    def _live(self, minimum: Minimum) -> Live:
        return Live(self._model, self._legend, self._data, self._plan, minimum)

    def _blocks(self) -> list[tuple[Block, slice]]:
        return [(block, place) for block, place in self._model.unknowns.blocks() if len(block.std)]

    def _vector(self, params: Params) -> Vector:
        blocks = [to_host(block) for block, _ in self._blocks()]
        wanted = {block.name: block.shape for block in blocks}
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
        entries = [to_host(as_real(params[x.name], x.name)).astype(float) for x in blocks]
        return xp.concatenate([x.from_params(y) for x, y in zip(blocks, entries, strict=True)])

    def _evaluated(self, function: Callable[[Model, Vector], Any], params: Params) -> Any:
        with self._setting(x := self._vector(params)):
            return to_device(function(to_host(self._model), x))

    @contextmanager
    def _setting(self, x: Vector) -> Iterator[None]:
        is_plain = not is_hidden((self._model, x))
        about = self._description
        with on_cpu_if(about.is_small and is_plain), host_arithmetic(len(about.labels)):
            yield

    def _unlisted(self, predicted: list[Any]) -> Any:
        return predicted if self._description.is_list else predicted[0]
