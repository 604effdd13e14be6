"""Errors, agreement between ranks, and the differences between DOLFINx versions."""
