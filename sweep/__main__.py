"""Run the `sweep` command as `python -m sweep`."""

from sweep.cli import main

if __name__ == "__main__":
    main()
