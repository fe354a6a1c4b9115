"""Simulated skies, and mocks drawn from the predicted covariance."""
