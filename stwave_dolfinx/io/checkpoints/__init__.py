"""States in files, for any number of ranks."""
