"""Meshes in; fields, states and pictures out."""
