"""Emulators of S3 and Google Cloud Storage on loopback."""

import contextlib
import uuid

import pytest

from tests.support import free_port


@contextlib.contextmanager
def emulators():
    import boto3
    from gcp_storage_emulator.server import create_server
    from moto.server import ThreadedMotoServer

    s3_port, gcs_port = free_port(), free_port()
    s3, gcs = (
        ThreadedMotoServer("127.0.0.1", s3_port, verbose=False),
        create_server("127.0.0.1", gcs_port, in_memory=True, default_bucket="corpus"),
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{s3_port}")
        patch.setenv("STORAGE_EMULATOR_HOST", f"http://127.0.0.1:{gcs_port}")
        for name, value in (("ACCESS_KEY_ID", "test"), ("SECRET_ACCESS_KEY", "test"), ("DEFAULT_REGION", "us-east-1")):
            patch.setenv(f"AWS_{name}", value)
        patch.setattr("apache_beam.internal.gcp.auth.get_service_credentials", lambda *_, **__: None)
        s3.start()
        gcs.start()
        try:
            boto3.client("s3").create_bucket(Bucket="corpus")
            yield lambda scheme: f"{scheme}://corpus/{uuid.uuid4().hex}"
        finally:
            s3.stop()
            gcs.stop()
