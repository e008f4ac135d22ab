"""A block as named parts of bytes. Whatever is loaded is checked, and none of it is run."""
