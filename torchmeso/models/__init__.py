"""Ready-made systems from structural dynamics, and a reader for ground-motion records."""

from torchmeso.models._duffing import Duffing
from torchmeso.models._frame import ShearFrame
from torchmeso.models._ground_motion import GroundMotion
from torchmeso.models._records import read_ground_motion

__all__ = ["Duffing", "GroundMotion", "ShearFrame", "read_ground_motion"]
