"""Reads a range of a URL in one request, and throws it away: `URL START END`."""

import sys
import time
from http.client import HTTPConnection
from urllib.parse import urlsplit

from tools.bench.drivers import finish

if __name__ == "__main__":
    url, start, end = urlsplit(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
    connection, buffer = HTTPConnection(url.netloc), bytearray(1 << 20)
    began = time.monotonic()
    connection.request("GET", url.path, headers={"Range": f"bytes={start}-{end - 1}"})
    response = connection.getresponse()
    size = sum(iter(lambda: response.readinto(buffer), 0))
    finish([], seconds=time.monotonic() - began, bytes_read=size)
