"""Tests of linear fits."""
