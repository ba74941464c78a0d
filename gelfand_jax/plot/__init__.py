"""Pictures. Each function returns a Matplotlib `Figure`; call its `savefig`."""

from .differences import changes
from .networks import network
from .results import coverage, result
from .studies import comparison, sensitivity

__all__ = ["changes", "comparison", "coverage", "network", "result", "sensitivity"]
