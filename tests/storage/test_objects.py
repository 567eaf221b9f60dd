"""Uploads, sizes and the text of locations."""

import pytest

from streamfm.errors import StorageError, UsageError
from streamfm.storage import child, display_name, is_url, list_objects, parent, stored_size, upload
from tests.storage.reading import DATA, read


@pytest.mark.parametrize("size", [0, 10, 18_000_000])
async def test_upload(s3_bucket, s3_client, path, opened, size):
    data, key = (DATA * 6)[:size], "a folder/100% é?#+.sfm"
    path.write_bytes(data)
    url = f"s3://{s3_bucket}/{key}"
    assert await stored_size(url) is None
    await upload(path, url)
    stored = s3_client.get_object(Bucket=s3_bucket, Key=key)
    assert stored["Body"].read() == data
    assert ("-" in stored["ETag"]) == (size > 10)  # the mark of a multipart upload
    assert await stored_size(url) == size
    assert await read(await opened(url), [(0, size + 1)], 64 << 20) == data


async def test_listing(s3_bucket, s3_client, url):
    inside = {"a/100% é?#+ %41.txt": 3, "a/b/c": 5, "a/empty": 0, "a/z": 1}
    for key, size in {**inside, "a": 2, "ab": 2, "a/": 0, "a/b/": 0, "a/bare/": 0}.items():
        s3_client.put_object(Bucket=s3_bucket, Key=key, Body=bytes(size))
    bucket = f"s3://{s3_bucket}"
    expected = [(f"{bucket}/{key}", size) for key, size in inside.items()]
    assert await list_objects(f"{bucket}/a") == await list_objects(f"{bucket}/a/") == expected
    assert await list_objects(bucket) == [(f"{bucket}/a", 2), *expected, (f"{bucket}/ab", 2)]
    assert await list_objects(f"{bucket}/absent") == []
    with pytest.raises(StorageError, match="s3://absent/a: "):
        await list_objects("s3://absent/a")
    with pytest.raises(UsageError, match="s3://"):
        await list_objects(url)


async def test_failed_uploads(s3_bucket, path, url):
    with pytest.raises(UsageError, match="s3://"):
        await upload(path, url)
    with pytest.raises(StorageError, match="no such file"):
        await upload(path.with_name("absent"), f"s3://{s3_bucket}/key")
    with pytest.raises(StorageError, match="s3://absent/key: S3 answered NoSuchBucket"):
        await upload(path, "s3://absent/key")


@pytest.mark.parametrize("ranges", [True, False])
async def test_stored_size(http_server, url, path, refusing_url, ranges):
    http_server.ranges = ranges
    for location in [url, str(path)]:
        assert await stored_size(location) == len(DATA)
        assert await stored_size(child(parent(location), "absent")) is None
    for location in [path.parent, f"{refusing_url}/index"]:
        with pytest.raises(StorageError):
            await stored_size(location)


@pytest.mark.parametrize(
    ("folder", "entry", "shown"),
    [
        ("/data", "/data/a b#", "/data/a b#"),
        ("/", "/a b#", "/a b#"),
        ("s3://bucket", "s3://bucket/a b#", "s3://bucket/a b#"),
        ("s3://bucket/x?y", "s3://bucket/x?y/a b#", "s3://bucket/x?y/a b#"),
        ("HTTP://u:p@h:1/x?s=/1", "HTTP://u:p@h:1/x/a%20b%23?s=/1", "HTTP://h:1/x/a%20b%23"),
        ("https://u:p@q@[::1]", "https://u:p@q@[::1]/a%20b%23", "https://[::1]/a%20b%23"),
    ],
)
def test_locations(folder, entry, shown):
    assert child(folder, "a b#") == entry
    assert parent(entry) == folder
    assert display_name(entry) == shown
    assert is_url(entry) == (not entry.startswith("/"))


def test_bare_names():
    assert parent("index") == "."
    assert child("s3://bucket/x/", "y") == "s3://bucket/x/y"
    assert display_name("-") == "standard input"
