"""Slabs that are chosen by a tolerance, and the estimate of a solution's error."""
