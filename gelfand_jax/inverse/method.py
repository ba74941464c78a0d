"""Pickles of a `Progress` from release 35edb8b look for its class here."""

from ..estimation.progress import Progress

__all__ = ["Progress"]
