import pytest

from streamfm.storage import client, open_source
from tests.storage.nginx import running
from tests.storage.reading import DATA


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(client, "FIRST_PAUSE_SECONDS", 0.001)


@pytest.fixture(scope="session")
def nginx(tmp_path_factory):
    with running(tmp_path_factory.mktemp("nginx")) as server:
        yield server


@pytest.fixture
def no_authorities(monkeypatch, tmp_path):
    """A machine with no CA store, as a small container is."""
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "absent.pem"))
    monkeypatch.setenv("SSL_CERT_DIR", str(tmp_path / "absent"))


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "an index 100%.sfm"
    path.write_bytes(DATA)
    return path


@pytest.fixture
def url(http_server):
    (http_server.folder / "index").write_bytes(DATA)
    return f"{http_server.url}/index"


@pytest.fixture
async def opened():
    """`open_source`, with closing at the end of the test."""
    sources = []

    async def opened(location):
        sources.append(await open_source(location))
        return sources[-1]

    yield opened
    for source in sources:
        await source.close()
