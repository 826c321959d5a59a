"""Traces and differentiates a model, and compiles array code into a kernel for the CPU or CUDA."""
