"""A real scheduler and two worker processes on loopback."""

import os

import pytest


@pytest.fixture(scope="module")
def client(s3_endpoint, refusing_url, tmp_path_factory):
    """A synchronous client. Its scheduler runs in this process; its workers have their own keys."""
    from distributed import Client, LocalCluster

    with pytest.MonkeyPatch.context() as patch:  # workers that are restarted inherit this too
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        environment = {
            "AWS_ACCESS_KEY_ID": "worker",
            "AWS_SECRET_ACCESS_KEY": "worker-secret",
            "AWS_REGION": "us-east-1",
            "AWS_ENDPOINT_URL": s3_endpoint,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_METADATA_ENDPOINT": refusing_url,
            "NO_PROXY": "127.0.0.1",
        }
        with (
            LocalCluster(
                n_workers=2,
                threads_per_worker=1,
                memory_limit="1GiB",
                host="127.0.0.1",
                protocol="tcp",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                local_directory=tmp_path_factory.mktemp("dask"),
                env=environment,
            ) as cluster,
            Client(cluster, set_as_default=False) as own,
        ):
            yield own
