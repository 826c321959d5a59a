"""Derivatives, on JAX and PyTorch."""
