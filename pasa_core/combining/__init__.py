"""Combine blocks into one estimate, with its inference."""
