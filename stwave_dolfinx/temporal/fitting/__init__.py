"""Passive rational functions that fit a table of values."""
