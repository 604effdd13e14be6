"""What the user states: the problem and its terms, their checks, and the compiling of forms."""
