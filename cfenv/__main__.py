"""`python -m cfenv` is the `cfenv` command."""

from cfenv.cli import main

if __name__ == "__main__":
    main()
