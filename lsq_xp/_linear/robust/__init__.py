"""Losses that resist outliers, solved in the coordinates that least squares makes orthonormal."""
