"""The identity of a run: whether its inputs have changed, and whether a record is its own."""
