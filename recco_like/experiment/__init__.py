"""Validated settings, galaxy windows and instrument noise."""
