"""Principal components, with their gaps, weights and trends."""
