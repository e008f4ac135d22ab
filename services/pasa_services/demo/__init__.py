"""`pasa demo`: the whole system in one process, with no broker."""
