"""What drives the iterations for linear systems, for users and for inner solves alike."""
