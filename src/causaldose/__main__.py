"""`python -m causaldose`."""

from causaldose.cli import main

if __name__ == "__main__":
    main()
