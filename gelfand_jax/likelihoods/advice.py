"""What a search asks of a data set, beyond its likelihood.

The search never looks at the kind of its data. Each kind answers through an `Adviser`, and every
answer has a default that suits data of which nothing is known.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

from ..data.averaging import Averaging
from ..diagnostics.faults import Hypothesis, Suspicion
from ..estimation.case import Case
from .variants import Candidate, Setup, Variant

if TYPE_CHECKING:
    from .models import ModelBuilder

# The significance level of a likelihood-ratio test: how often needless unknowns are taken on.
SIGNIFICANCE = 1e-4
# With fewer values than this for each unknown that is sought, a second minimum may fit them too.
AMPLE_DATA = 10
# A second minimum is then sought by so many probes for each of those unknowns.
PROBES_PER_UNKNOWN = 4
# Unless the data are modes, whose descents are quick, there are at most this many probes.
MOST_PROBES = 24
# Enough probes to try each schedule again, where one has failed or the physics are unknown.
FEW_PROBES = 5
# The most small perturbations of the loosest unknowns in one pass.
MOST_PERTURBATIONS = 12
# Deeper than this, noise can hide what sets two answers apart.
SHALLOW = 4


class Attempts(NamedTuple):
    """How many further descents some data call for.

    Attributes:
        restarts: While the data are not explained.
        probes: The same kinds of start once they are, in case a second minimum fits as well.
        perturbations: Small moves of a sound minimum, if some weight is loosely held.
        trusts_agreement: Whether wrong minima are so few that the restarts can end as soon as
            the named starts agree.
    """

    restarts: int
    probes: int
    perturbations: int
    trusts_agreement: bool = False


class Alternative(NamedTuple):
    """
    Attributes:
        is_cold: Whether it starts afresh.
        is_comparable: If not, it fits other values, so only its checks and its misfit can speak
            for it.
        is_last_resort: Whether it must pass the checks.
        is_indicated: Whether the residual has already pointed to it.
        winner: Its fit, if the question has made that and found it the better.
    """

    variant: Variant
    is_cold: bool = False
    is_comparable: bool = True
    is_last_resort: bool = False
    is_indicated: bool = False
    winner: Candidate | None = None


class Selecting(Protocol):
    """What a question sees of the selection."""

    builder: "ModelBuilder"
    best: Candidate

    def preview(self, variant: Variant) -> Candidate: ...

    def refit(self, variant: Variant, near: Candidate) -> Candidate: ...


# It yields its alternatives one at a time, and sees how each has fared before the next.
Question = Callable[[Selecting], Iterable[Alternative]]


def changed(now: Selecting, index: int, **changes: Any) -> Variant:
    """The best variant, with these changes to the setting of one data set."""
    variant = now.best.variant
    return variant.with_setting(index, variant.settings[index]._replace(**changes))


class Questions(NamedTuple):
    """The questions of model selection, by when they are asked.

    Attributes:
        before_search: No multistart can mend a wrong answer to these: the band, the clock, hum.
        after_search: These add freedom that could hide a wrong minimum: damping, offsets.
        last_resort: These give up part of the model: its time step, or the force.
    """

    before_search: Sequence[Question] = ()
    after_search: Sequence[Question] = ()
    last_resort: Sequence[Question] = ()


class Record(Protocol):
    """A time record, which may be fitted whole, by its beginning, or through its average."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Its shots, steps and sensors."""
        ...

    @property
    def onset(self) -> int:
        """The step at which its force sets in."""
        ...

    @property
    def averaging(self) -> Averaging | None:
        """How to average it; None if that cannot be done."""
        ...


class Adviser:
    """For the data set at this `index` of a case. `term` is its `TermBuilder`."""

    # Whether its values are independent, so that meeting many by chance is as unlikely as it seems.
    has_independent_values: ClassVar[bool] = False
    # Whether a fit is so quick that each fault hypothesis can have a search of its own.
    fits_quickly: ClassVar[bool] = False
    # Whether it knows what its data are worth. If not, it has no say beside one that does.
    knows_its_data: ClassVar[bool] = True
    # Whether its likelihood takes a graph with further edges, where springs may be missing.
    takes_further_edges: ClassVar[bool] = True

    def __init__(self, case: Case, index: int, term: Any) -> None:
        self.case, self.index, self.term = case, index, term
        self.data: Any = case.data[index]

    def attempts(self, setup: Setup, is_default: bool, has_failed: bool) -> Attempts:
        """`is_default` says that the user has not chosen the restarts. If an earlier attempt
        `has_failed`, one that passes may still not be the best."""
        raise NotImplementedError

    def suspicions(self) -> list[Suspicion]:
        """The faults that the data show without any fit."""
        return []

    def obstacle(self) -> str | None:
        """Why no restart would succeed if the first attempt fails, where each takes minutes."""
        return None

    def record(self) -> Record | None:
        return None

    @property
    def is_large(self) -> bool:
        """Whether every trial takes so long that most must wait until the fit has failed."""
        return False

    @property
    def may_be_approximate(self) -> bool:
        """Whether it may be a test of a real structure, with so many values that its residual
        shows how much the model leaves out."""
        return False

    def questions(self) -> Questions:
        return Questions()

    def dampings(self) -> tuple[str, ...] | None:
        """The kinds of damping that can be fitted to it; None if it shows no damping."""
        return None

    def may_start_undamped(self) -> bool:
        return False

    def plainest(self, setting: Any) -> Any:
        """The setting that suits a measurement, where no other one explains it."""
        return setting

    def slips(self, misfit: float) -> list[str]:
        """Hints on common mistakes in the input, once a fit has failed with this misfit."""
        return []

    def misreadings(self) -> Iterable[Hypothesis]:
        """Ways in which all of the data may have been misread."""
        return ()

    def plain_faults(self) -> Iterable[Hypothesis]:
        """Local faults that the data point to by themselves."""
        return ()

    def faults(self, predicted: Any) -> Iterable[Hypothesis]:
        """Local faults that a failed prediction of these data points to, the likeliest first."""
        return ()
