"""What a question of model selection is. It yields its alternatives one at a time, and sees how
each has fared before the next."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from ...core.linalg import eigh
from ...diagnostics.assessment import Minimum
from ...forward.modes import ZERO
from ...forward.recording import Recording
from ...graph.condensation import condense, wiring_of
from ...likelihoods.models import ModelBuilder, Setup, Variant
from ...likelihoods.wave.builder import WaveBuilder
from ..candidate import Candidate

# The significance level of a likelihood-ratio test: how often needless unknowns are taken on.
SIGNIFICANCE = 1e-4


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

    builder: ModelBuilder
    best: Candidate

    def preview(self, variant: Variant) -> Candidate: ...

    def refit(self, variant: Variant, near: Candidate) -> Candidate: ...


Question = Callable[[Selecting], Iterable[Alternative]]


def changed(now: Selecting, index: int, **changes: Any) -> Variant:
    """The best variant, with these changes to the setting of one data set."""
    variant = now.best.variant
    return variant.with_setting(index, variant.settings[index]._replace(**changes))


def record_of(now: Selecting, index: int) -> tuple[WaveBuilder, Recording]:
    term = now.builder.terms[index]
    assert isinstance(term, WaveBuilder) and isinstance(term.data, Recording)
    return term, term.data


def natural_frequencies(setup: Setup, minimum: Minimum) -> Float[np.ndarray, " modes"]:
    """In hertz, without any zero mode."""
    at = setup.model.unknowns.parameters(minimum.fit.x)
    stiffness = condense(wiring_of(setup.layout.graph._topology), at.springs).stiffness
    root = np.exp(-at.log_mu / 2)
    eigenvalues = eigh(stiffness * np.outer(root, root))[0]
    moving = eigenvalues[eigenvalues > ZERO * eigenvalues[-1]]
    return np.sqrt(moving if len(moving) else np.zeros(1)) / (2 * np.pi)
