"""`python -m pasa_services` is the `pasa` command."""

from pasa_services.cli import main

main()
