"""Recover the vertex weights of a network from modes or waves measured at its boundary.

Names are loaded on first use, so that the command line can answer `--help` without JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "errors": ["InputError", "Notice"],
    "core.checks": ["nan_on_error"],
    "graph.graph": ["Graph"],
    "graph.network": ["Network"],
    "forward.wave": ["boundary_response", "solve_wave"],
    "forward.stability": ["stable_step"],
    "forward.spectrum": ["Spectrum", "boundary_spectrum"],
    "forward.nd": ["NDMap", "nd_map", "nd_map_from_spectrum"],
    "forward.recording": ["Recording", "record"],
    "forward.damping": ["Damping"],
    "forward.response": ["FrequencyResponse", "frequency_response"],
    "data.averaging": ["estimate_response"],
    "data.noise": ["add_noise"],
    "data.measurement": ["Measurement"],
    "data.unknown": ["Parametrised", "Unknown"],
    "explicit.boundary_control": ["BoundaryControl"],
    "explicit.layer_stripping": ["LayerStripping"],
    "estimation.progress": ["Progress"],
    "estimation.result": ["Fitted", "Result", "Status"],
    "estimation.differences": ["Changes"],
    "inverse.changes": ["changes"],
    "inverse.fits": ["FrequencyFit", "ModalFit", "NDFit"],
    "inverse.problem": ["Problem"],
    "inverse.reconstruct": ["reconstruct"],
    "discovery.discover": ["discover"],
    "analysis.check": ["check"],
    "analysis.placement": ["place_sensors"],
    "analysis.fisher": ["cramer_rao", "detectable_change"],
    "analysis.gain": ["noise_gain"],
    "analysis.sensitivity": ["sensitivity"],
    "analysis.compare": ["compare"],
}
_MODULES = ["control", "io", "lattices", "operators", "plot"]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)


if TYPE_CHECKING:
    from . import control, io, lattices, operators, plot
    from .analysis.check import check
    from .analysis.compare import compare
    from .analysis.fisher import cramer_rao, detectable_change
    from .analysis.gain import noise_gain
    from .analysis.placement import place_sensors
    from .analysis.sensitivity import sensitivity
    from .core.checks import nan_on_error
    from .data.averaging import estimate_response
    from .data.measurement import Measurement
    from .data.noise import add_noise
    from .data.unknown import Parametrised, Unknown
    from .discovery.discover import discover
    from .errors import InputError, Notice
    from .estimation.differences import Changes
    from .estimation.progress import Progress
    from .estimation.result import Fitted, Result, Status
    from .explicit.boundary_control import BoundaryControl
    from .explicit.layer_stripping import LayerStripping
    from .forward.damping import Damping
    from .forward.nd import NDMap, nd_map, nd_map_from_spectrum
    from .forward.recording import Recording, record
    from .forward.response import FrequencyResponse, frequency_response
    from .forward.spectrum import Spectrum, boundary_spectrum
    from .forward.stability import stable_step
    from .forward.wave import boundary_response, solve_wave
    from .graph.graph import Graph
    from .graph.network import Network
    from .inverse.changes import changes
    from .inverse.fits import FrequencyFit, ModalFit, NDFit
    from .inverse.problem import Problem
    from .inverse.reconstruct import reconstruct

__all__ = [
    "BoundaryControl",
    "Changes",
    "Damping",
    "Fitted",
    "FrequencyFit",
    "FrequencyResponse",
    "Graph",
    "InputError",
    "LayerStripping",
    "Measurement",
    "ModalFit",
    "NDFit",
    "NDMap",
    "Network",
    "Notice",
    "Parametrised",
    "Problem",
    "Progress",
    "Recording",
    "Result",
    "Spectrum",
    "Status",
    "Unknown",
    "add_noise",
    "boundary_response",
    "boundary_spectrum",
    "changes",
    "check",
    "compare",
    "control",
    "cramer_rao",
    "detectable_change",
    "discover",
    "estimate_response",
    "frequency_response",
    "io",
    "lattices",
    "nan_on_error",
    "nd_map",
    "nd_map_from_spectrum",
    "noise_gain",
    "operators",
    "place_sensors",
    "plot",
    "reconstruct",
    "record",
    "sensitivity",
    "solve_wave",
    "stable_step",
]
