"""Representative points: low-discrepancy sets, their images under a law, k-means, and measures of their quality."""

from torchmeso.points._kmeans import Clusters, kmeans
from torchmeso.points._lattice import lattice_generator
from torchmeso.points._measures import f_discrepancy, gaussian_complexity, quantisation_error
from torchmeso.points._sets import cube
from torchmeso.points._transforms import dirichlet, normal, student_t

__all__ = [
    "Clusters",
    "cube",
    "dirichlet",
    "f_discrepancy",
    "gaussian_complexity",
    "kmeans",
    "lattice_generator",
    "normal",
    "quantisation_error",
    "student_t",
]
