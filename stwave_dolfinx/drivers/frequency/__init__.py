"""The drivers that work in the frequency domain: modes and tones."""
