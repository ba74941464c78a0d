"""What a question of model selection is. It yields its alternatives one at a time, and sees how
each has fared before the next."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from ...core.linalg import eigh
from ...estimation.parameters import Parameters, Vector
from ...forward.modes import ZERO
from ...forward.recording import Recording
from ...graph.condensation import condense, wiring_of
from ...likelihoods.models import ModelBuilder, Variant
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


def parameters_of(found: Candidate, index: int, x: Vector | None = None) -> Parameters:
    """Those of one data set's state, at the minimum or at x."""
    unknowns = found.setup.model.views()[index][1]
    return unknowns.parameters(found.minimum.fit.x if x is None else x)


def natural_frequencies(found: Candidate, index: int) -> Float[np.ndarray, " modes"]:
    """Those of one data set's state, in hertz, without any zero mode."""
    at = parameters_of(found, index)
    stiffness = condense(wiring_of(found.setup.layout.graph._topology), at.springs).stiffness
    root = np.exp(-at.log_mu / 2)
    eigenvalues = eigh(stiffness * np.outer(root, root))[0]
    moving = eigenvalues[eigenvalues > ZERO * eigenvalues[-1]]
    return np.sqrt(moving if len(moving) else np.zeros(1)) / (2 * np.pi)
