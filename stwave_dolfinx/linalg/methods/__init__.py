"""What the direct and the iterative method have in common, and the choice between them."""
