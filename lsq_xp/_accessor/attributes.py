"""The names of a result's attributes. They are part of the stored format."""

from collections.abc import Mapping
from typing import Any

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
