"""`python -m jaxepi`, the same as the `jaxepi` command."""

from ._presentation.cli import main

main()
