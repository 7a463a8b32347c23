"""The one engine for everything with noise: move kernels over a span, weigh them, and deposit them into cells.

`planner` makes every discrete choice, and `runs` follows them, on `carried` or on `pinned` cells.
Where no lattice fits, `sampled` takes paths.
"""
