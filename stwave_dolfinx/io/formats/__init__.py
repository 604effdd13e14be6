"""The files behind `Writer`: what each format can hold, and how it outlives a crash."""
