"""The ways to eigenpairs, among which `choice` picks."""
