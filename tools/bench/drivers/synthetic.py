"""Writes the synthetic index of the tests, with the release that runs this: `INDEX ROWS`."""

import sys

from tests.synthetic import write_synthetic

if __name__ == "__main__":
    write_synthetic(sys.argv[1], int(sys.argv[2]))
