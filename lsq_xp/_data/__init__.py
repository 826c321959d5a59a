"""Takes x, y, weights and masks in once: checks them, and lays them out a signal to a row."""

from .coordinate import Coordinate, Predictors, fill_gaps, place, read_real
from .observations import Observations, Samples, uses_any
from .ranges import Range, finite_range, own_range, own_ranges, scale_about, valid_range
from .samples import Layout, check_one_predictor, check_real_y, read_predictors, read_samples
from .weights import Weights

__all__ = [
    "Coordinate",
    "Layout",
    "Observations",
    "Predictors",
    "Range",
    "Samples",
    "Weights",
    "check_one_predictor",
    "check_real_y",
    "fill_gaps",
    "finite_range",
    "own_range",
    "own_ranges",
    "place",
    "read_predictors",
    "read_real",
    "read_samples",
    "scale_about",
    "uses_any",
    "valid_range",
]
