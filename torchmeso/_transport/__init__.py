"""The one engine for everything with noise: move kernels over a span, weigh them, and deposit them into cells.

`step` holds what is done to kernels, and `pinned` and `carried` the two kinds of cells. The `planner` starts a
`refinement`, which makes `runs` at ever lower levels until their `estimate` meets the aim. A `plan` keeps the choices,
and `replay` follows them. Where no lattice is within `reach`, `sampled` takes paths.
"""
