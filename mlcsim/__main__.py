"""`python -m mlcsim`."""

from mlcsim.cli import main

if __name__ == "__main__":
    main()
