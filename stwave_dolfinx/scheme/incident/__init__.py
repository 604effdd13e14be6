"""The load of an incident wave, on the shell around its cells."""
