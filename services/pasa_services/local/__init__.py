"""A topic on one machine, with no Redis: `pasa run` and `pasa fit --kafka`."""
