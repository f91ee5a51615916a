"""Whether observations can see a structure function, after Lupu and Gauthier (2011)."""

from hpcsv.observability.adapted import adapted_background, normalise_structures
from hpcsv.observability.detection import Observability, change_in_fit, observe_structures
from hpcsv.observability.sensitivity import KeyAnalysisError, aspect_gradient, key_analysis_error

__all__ = [
    "KeyAnalysisError",
    "Observability",
    "adapted_background",
    "aspect_gradient",
    "change_in_fit",
    "key_analysis_error",
    "normalise_structures",
    "observe_structures",
]
