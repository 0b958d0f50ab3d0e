"""Empirical likelihood for nonignorable response."""
