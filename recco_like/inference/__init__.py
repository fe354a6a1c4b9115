"""Likelihoods and Fisher matrices, on arrays."""
