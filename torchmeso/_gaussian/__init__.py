"""Gaussian algebra on plain tensors."""
