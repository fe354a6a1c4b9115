"""Thin Cobaya classes. Nothing outside this folder imports Cobaya."""
