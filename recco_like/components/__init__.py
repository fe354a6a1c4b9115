"""Thin Cobaya classes. Nothing outside this package imports Cobaya."""
