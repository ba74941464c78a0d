"""Pictures. Each function returns a Matplotlib `Figure`; call its `savefig`."""

from .results import coverage, result
from .studies import comparison, sensitivity

__all__ = ["comparison", "coverage", "result", "sensitivity"]
