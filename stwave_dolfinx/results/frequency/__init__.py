"""Complex fields at some frequencies, and what is read from them."""
