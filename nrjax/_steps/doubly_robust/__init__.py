"""Means that hold if either the outcome model or the response model does."""
