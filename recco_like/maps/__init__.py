"""Mocks, simulations of the sky, and the real-space estimators."""
