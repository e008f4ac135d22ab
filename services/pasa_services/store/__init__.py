"""Everything kept in Redis. `ownership` alone writes checkpoints for consumers."""
