"""Derivatives of forms by their Functions and Constants, and the controls of a gradient."""
