"""Takes x, y, weights and masks in once: checks them, and lays them out a signal to a row."""

from .coordinate import Coordinate, Predictors, place, read_real, stand_in
from .intake import Layout, check_one_predictor, read_predictors, read_samples
from .points import Points, Samples, screen, uses_any

__all__ = [
    "Coordinate",
    "Layout",
    "Points",
    "Predictors",
    "Samples",
    "check_one_predictor",
    "place",
    "read_predictors",
    "read_real",
    "read_samples",
    "screen",
    "stand_in",
    "uses_any",
]
