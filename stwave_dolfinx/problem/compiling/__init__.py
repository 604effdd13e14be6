"""From the UFL forms of a problem to compiled ones."""
