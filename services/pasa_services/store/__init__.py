"""Checkpoints and histories, in Redis or in one SQLite file. Begin with `protocol`."""
