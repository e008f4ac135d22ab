"""Forward selection of interactions, scored on held-out rows."""
