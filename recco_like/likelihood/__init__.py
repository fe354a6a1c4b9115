"""Likelihoods of maps, band powers and stacks. None of them needs Cobaya."""
