"""Data files and the theory brought together: fits and forecasts, with no sampler in sight."""
