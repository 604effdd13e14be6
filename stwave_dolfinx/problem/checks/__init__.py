"""Checks of what the user states that need no assembly."""
