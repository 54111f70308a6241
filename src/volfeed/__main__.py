"""`python -m volfeed`."""

from volfeed.cli.main import main

main()
