"""Tests of lsq_xp, through its public interface."""
