"""`Adaptive` for maps and ODEs: runs on a Sobol sequence, an emulator between them, and many kernels through that.

`verbs` runs the model at the points that a `design` asks for. An `emulation` chooses among the `emulators` for each
output time, in one of the law's `views`. `density` has `mixtures` made of them, and adds up the errors. Beside that
path stand `direct` (large batches, with no emulator), `traced` (under `torch.jit.trace`) and `sobol` (the indices).
"""

from torchmeso._emulate.design import Design, estimate
from torchmeso._emulate.verbs import approximate, carry

__all__ = ["Design", "approximate", "carry", "estimate"]
