"""Checks that look at a run, and warn if its result may be wrong. They change nothing."""
