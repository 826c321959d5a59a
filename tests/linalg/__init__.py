"""Tests of lstsq, pinv and gram_schmidt."""
