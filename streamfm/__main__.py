"""Makes `python -m streamfm` the command line."""

from streamfm.cli import main

if __name__ == "__main__":
    main()
