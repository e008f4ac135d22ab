"""Tables whose columns carry their own types."""
