"""Cells that keep only a weight, on a fixed lattice.

`pilot`, `layout` and `levels` choose the lattice. `cells` makes its matrices from the `shares`, and a `march` takes
the `chain` of products along a `timeline`.
"""
