"""Imputation that gives a missing value several values, each with a fraction of the weight."""
