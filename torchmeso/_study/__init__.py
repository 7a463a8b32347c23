"""Runs of an outside simulator, kept in a file."""

from torchmeso._study.study import Study

__all__ = ["Study"]
