"""Fits of one spline, with or without a difference penalty, by band matrices."""

from .solve import solve_banded

__all__ = ["solve_banded"]
