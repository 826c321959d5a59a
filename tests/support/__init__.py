"""Backends, sample problems and independent answers that the tests share."""
