"""What a fit minimises, how a linear fit does so for each loss, and sigma clipping."""

from typing import Any

from . import m_estimation, quantile
from .table import Loss


def method_for(loss: Loss) -> Any:
    """The module that takes a linear fit from least squares to that loss.

    It has `minimise`, and for the derivatives `linearise` and `summarise`.
    """
    return m_estimation if loss.is_smooth else quantile
