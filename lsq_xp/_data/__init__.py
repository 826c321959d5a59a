"""Takes x, y, weights and masks in once: checks them, and lays them out a signal to a row."""

from .coordinate import Coordinate, Predictors, fill_gaps, on_axis, place, read_real, with_finite_x
from .images import Axis, check_axes, flatten, grid_of, move_back, move_last, trailing
from .labels import ByName, by_name, check_labels, in_order
from .observations import Observations, Samples, uses_any
from .parameters import read_parameters
from .ranges import Range, finite_range, own_range, own_ranges, scale_about, valid_range
from .samples import (
    Layout,
    Units,
    check_one_predictor,
    check_real_y,
    is_several,
    read_predictors,
    read_samples,
    refuse_nan,
    warn_of_columns,
)
from .weights import Weights

__all__ = [
    "Axis",
    "ByName",
    "Coordinate",
    "Layout",
    "Observations",
    "Predictors",
    "Range",
    "Samples",
    "Units",
    "Weights",
    "by_name",
    "check_axes",
    "check_labels",
    "check_one_predictor",
    "check_real_y",
    "fill_gaps",
    "finite_range",
    "flatten",
    "grid_of",
    "in_order",
    "is_several",
    "move_back",
    "move_last",
    "on_axis",
    "own_range",
    "own_ranges",
    "place",
    "read_parameters",
    "read_predictors",
    "read_real",
    "read_samples",
    "refuse_nan",
    "scale_about",
    "trailing",
    "uses_any",
    "valid_range",
    "warn_of_columns",
    "with_finite_x",
]
