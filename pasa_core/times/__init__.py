"""Instants, as seconds since 1970: how they are written, and where they fall in a timezone."""
