"""The names under which release 0.1.0 pickled a plan. Its choices mean nothing now, so it plans again when used."""

import sys

from torchmeso._transport.plan import Plan

__all__ = ["Lattice", "Leg", "Plan", "Route", "Windows"]


class _Choice(tuple):
    def __new__(cls, *fields: object) -> "_Choice":
        return super().__new__(cls, fields)


Lattice = Leg = Route = Windows = _Choice

for _name in ("solving", "transitions", "gaussian_sum", "legs"):
    sys.modules[f"torchmeso._inference.{_name}"] = sys.modules[__name__]
