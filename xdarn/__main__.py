"""`python -m xdarn` is the `xdarn` command."""

from xdarn.cli import main

if __name__ == "__main__":
    main(prog_name="xdarn")
