"""Empty: array-api-compat imports it, and lsq_xp takes no FFT."""

__all__ = []
