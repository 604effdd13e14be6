"""Many shots in one medium, and the derivatives of their traces."""
