"""Galaxy surveys: samples, their windows along the line of sight, and their shot noise."""
