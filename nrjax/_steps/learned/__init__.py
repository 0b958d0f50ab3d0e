"""Learned models: trained by optax, and cross-fitted so that the variance may hold them fixed."""
