"""What it takes to turn one data set into a likelihood."""

import abc
from typing import Any, ClassVar

from jaxtyping import Array, Float

from ..estimation.case import Case
from ..estimation.layout import Layout
from ..estimation.likelihood import Likelihood
from ..graph.edges import Label


class TermBuilder(abc.ABC):
    """Checks one data set of a case, and makes its likelihood for any layout of the unknowns.

    A `setting` is what model selection may change for this data set alone, such as the band of a
    response. It is None, or has `unknowns`, the number that it adds, and `words` for the log.
    `has_trials` says whether other settings may be tried.
    """

    # Whether every minimum gets the score test against errors in edges and gains. Data that run
    # along time or frequency have a cheaper test, of their correlation.
    screens: ClassVar[bool] = False

    def __init__(self, case: Case, index: int, has_trials: bool) -> None:
        self.graph, self.priors = case.graph, case.priors
        self.data, self.noise = case.data[index], case.noise[index]

    @abc.abstractmethod
    def likelihood(self, layout: Layout, setting: Any) -> Likelihood: ...

    def first_setting(self) -> tuple[Any, str]:
        """The likeliest setting, and the damping that these data call for."""
        return None, "none"

    def words(self, setting: Any) -> list[str]:
        """How these data were read, for the log."""
        return [] if setting is None else setting.words

    def drives(self, setting: Any) -> tuple[Label, ...]:
        """The vertices whose force channels may be off by a gain."""
        return ()

    def driven(self) -> set[Label]:
        """The vertices that really had a force."""
        return set()

    def typical_omega(self) -> Float[Array, ""] | None:
        """The angular frequency that sets the scale of damping; None if these data feel none."""
        return None

    def band(self, setting: Any) -> tuple[Float[Array, ""], Float[Array, ""]] | None:
        """The lowest and the highest angular frequency, if these data can have a discrepancy."""
        return None

    def force_noise(self, setting: Any) -> dict[Label, Float[Array, ""]]:
        """The standard deviation of the bias that noise in the force of a drive may have left."""
        return {}

    def pads_edges(self, setting: Any, damping: str) -> bool:
        """Whether the likelihood is compiled for each number of edges, and so wants few of them."""
        return False
