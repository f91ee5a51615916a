"""Ensemble perturbations from singular vectors, their amplitude, and the scores of the forecasts."""

from hpcsv.ensemble.amplitude import scale_to_analysis_error, tune_scale
from hpcsv.ensemble.quantity import Quantity
from hpcsv.ensemble.sampling import evolved_perturbations, random_perturbations, sample_perturbations
from hpcsv.ensemble.verification import Scores, verify

__all__ = [
    "Quantity",
    "Scores",
    "evolved_perturbations",
    "random_perturbations",
    "sample_perturbations",
    "scale_to_analysis_error",
    "tune_scale",
    "verify",
]
