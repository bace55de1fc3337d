"""`python -m blocknorm` is the command line."""

from blocknorm.cli import main

if __name__ == "__main__":
    main()
