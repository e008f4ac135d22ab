"""A fitted model: its fields, its JSON and text, and its predictions."""
