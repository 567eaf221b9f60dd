import pytest

from streamfm.storage import open_source
from tests.storage.reading import DATA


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
