"""A real nginx on loopback: two replicas of a folder, a balancer before them, and TLS."""

import os
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import pytest

CONFIGURATION = """
daemon off;
master_process off;
pid {folder}/pid;
events {{}}
http {{
    client_body_temp_path {folder}/temp;
    proxy_temp_path {folder}/temp;
    fastcgi_temp_path {folder}/temp;
    scgi_temp_path {folder}/temp;
    uwsgi_temp_path {folder}/temp;
    access_log off;
    upstream replicas {{ server 127.0.0.1:{0}; server 127.0.0.1:{1}; }}
    server {{ listen 127.0.0.1:{0}; root {folder}/one; }}
    server {{ listen 127.0.0.1:{1}; root {folder}/two; }}
    server {{
        listen 127.0.0.1:{2};
        location / {{ proxy_pass http://replicas; proxy_buffering off; }}
        location /whole/ {{
            proxy_pass http://replicas/;
            proxy_buffering off;
            proxy_set_header Range "";
        }}
    }}
    server {{
        listen 127.0.0.1:{3} ssl;
        ssl_certificate {folder}/certificate.pem;
        ssl_certificate_key {folder}/key.pem;
        root {folder}/one;
        location /downgraded {{ return 302 http://127.0.0.1:{0}/index; }}
    }}
}}
"""


class Nginx(NamedTuple):
    replicas: tuple[Path, Path]
    balanced: str  # asks each replica in turn; under /whole/, it ignores Range
    secure: str  # the first replica
    certificate: Path

    def publish(self, name, *contents):
        """One for each replica. Their times differ, and so their ETags."""
        for number, (folder, data) in enumerate(zip(self.replicas, contents, strict=True)):
            (folder / name).write_bytes(data)
            os.utime(folder / name, (1000 + number, 1000 + number))


def program(name):
    found = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if not found:
        (pytest.fail if "CI" in os.environ else pytest.skip)(f"{name} is not installed")
    return found


def free_ports(count):
    with ExitStack() as held:
        probes = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


@contextmanager
def running(folder):
    replicas, certificate = (folder / "one", folder / "two"), folder / "certificate.pem"
    for replica in replicas:
        replica.mkdir()
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=test"
    request += " -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE"
    files = "-keyout", folder / "key.pem", "-out", certificate
    subprocess.run([program("openssl"), *request.split(), *files], check=True, capture_output=True)
    ports = free_ports(4)
    (folder / "nginx.conf").write_text(CONFIGURATION.format(*ports, folder=folder))
    command = [program("nginx"), "-p", folder, "-c", folder / "nginx.conf", "-e", folder / "errors"]
    with subprocess.Popen(command) as process:
        try:
            while True:
                assert process.poll() is None, (folder / "errors").read_text()
                with suppress(OSError), socket.create_connection(("127.0.0.1", ports[3])):
                    break
                time.sleep(0.01)
            urls = f"http://127.0.0.1:{ports[2]}", f"https://127.0.0.1:{ports[3]}"
            yield Nginx(replicas, *urls, certificate)
        finally:
            process.kill()
