"""The names of a result's attributes. They are part of the stored format."""

import json
import zlib
from collections.abc import Mapping
from typing import Any

from .._result.checks import LIMIT
from .._result.storage import FORMAT

VERSION = "lsq_xp_format"
DIM, DIMS = "lsq_xp_dim", "lsq_xp_dims"
BASIS, FORM, DESIGN = "lsq_xp_basis", "lsq_xp_form", "lsq_xp_design"
X_IS_DATE, X_UNIT, Y_UNIT = "lsq_xp_x_is_date", "lsq_xp_x_unit", "lsq_xp_y_unit"
#: The unit of each predictor, if x was a tuple of them.
X_UNITS = "lsq_xp_x_units"
SCALED = "lsq_xp_cov_is_scaled"
#: The variables that were fitted, if they were those of a Dataset.
VARIABLES = "lsq_xp_variables"
#: On such a variable's `coef`, this comes before the name of each of `_OF_VALUES`.
_OF_DATA = "lsq_xp_data_"

# Attributes of netCDF and the CF conventions that hold for the data's own numbers alone. A reader
# would mask or convert fitted curves by them.
_OF_NUMBERS = (
    *("valid_range", "valid_min", "valid_max", "actual_range", "_FillValue", "missing_value"),
    *("_Unsigned", "flag_values", "flag_masks", "flag_meanings", "dtype"),
    *("least_significant_digit", "quantization", "quantization_nsb", "quantization_nsd"),
    *("coordinates", "bounds", "ancillary_variables"),
)
# With those that also hold for the curves, but not for a coefficient such as a slope.
_OF_VALUES = (
    *_OF_NUMBERS,
    *("scale_factor", "add_offset", "units", "units_metadata", "calendar"),
    *("standard_name", "cell_methods"),
)


def check_version(attrs: Mapping[Any, Any], member: str) -> int:
    if VERSION not in attrs:
        raise ValueError(
            f"{member} needs the result of .lsq.fit, with its attribute {VERSION}; "
            "to keep attributes through arithmetic, use xarray's option keep_attrs"
        )
    if attrs[VERSION] not in range(1, FORMAT + 1):
        raise ValueError(f"this Dataset has format {attrs[VERSION]}, which needs a newer lsq_xp")
    return int(attrs[VERSION])


def get(attrs: Mapping[Any, Any], name: str) -> Any:
    if name not in attrs:
        raise ValueError(
            f"the result lacks its attribute {name}, which xarray may drop when it joins results "
            "that differ in it; use each of them alone"
        )
    return attrs[name]


def of_the_data(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {name: value for name, value in attrs.items() if not str(name).startswith("lsq_xp_")}


def of_curves(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {name: value for name, value in of_the_data(attrs).items() if name not in _OF_NUMBERS}


def onto_coef(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """A result's attributes, under names by which no reader masks, scales or decodes `coef`."""
    return {_OF_DATA + name if name in _OF_VALUES else name: a for name, a in attrs.items()}


def from_coef(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    names = {_OF_DATA + name: name for name in _OF_VALUES}
    return {names.get(name, name): value for name, value in attrs.items()}


def checksum(attrs: Mapping[Any, Any]) -> int:
    """Of what results must share for `predict` to evaluate them all by one set of attributes.

    Values that each signal has in a variable of its own are left out, as are the names of units.
    """

    def without_details(fields: dict[str, Any]) -> dict[str, Any]:
        return {k: v for k, v in fields.items() if k not in ("shared", "name", "dim", "is_time")}

    def parse(text: str) -> Any:
        return json.loads(text, object_hook=without_details)

    form, design, unit, units, dims = (
        parse(attrs.get(name, "null")) for name in (FORM, DESIGN, X_UNIT, X_UNITS, DIMS)
    )
    if design is not None:
        # The columns go by their labels.
        design |= {"columns": sorted(design["columns"]), "unit": parse(design["unit"])}
    predictors = [unit] if units is None else [*map(parse, units), dims]
    text = json.dumps([form, design or predictors], sort_keys=True)
    return LIMIT // 2 + zlib.crc32(text.encode()) % (LIMIT // 2)
