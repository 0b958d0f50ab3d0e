"""Inference from a nonprobability sample, by way of a reference survey or known totals."""
