"""The services round the statistical core. Their interface is the `pasa` command."""
