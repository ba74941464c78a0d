"""Pickles of a `Result` from release 35edb8b look for its classes here."""

from ..estimation.result import Fitted, Result, Status

__all__ = ["Fitted", "Result", "Status"]
