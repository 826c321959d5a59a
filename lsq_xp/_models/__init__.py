"""The shapes behind `lsq_xp.models`, and how their parameters are guessed from data."""
