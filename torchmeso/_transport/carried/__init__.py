"""Cells that keep a weight, a mean and a covariance. `controller` chooses the `steps`; `windows` is their deposit."""
