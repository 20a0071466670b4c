"""`python -m malariajax`."""

from malariajax.cli.main import main

if __name__ == "__main__":
    main()
