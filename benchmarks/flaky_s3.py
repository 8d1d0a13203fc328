"""moto's S3 on loopback, behind a front that fails on cue."""

import logging
import threading
import time
from collections.abc import Callable, Iterable
from io import BytesIO
from typing import Any

import boto3
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.exceptions import ClientDisconnected
from werkzeug.serving import make_server
from werkzeug.wsgi import get_input_stream

REGION = "us-east-1"
FAULTS = (
    "refuses",  # with a 503
    "forgets",  # does what it was asked, and then answers with a 503
    "stalls",  # for longer than the client waits
)
_STALL_SECONDS = 5.0
_SLOW_DOWN = b"<Error><Code>SlowDown</Code><Message>Please reduce your request rate.</Message></Error>"


class FlakyS3:
    def __init__(self, bucket: str) -> None:
        self.fault: str | None = None
        self.requests: list[tuple[str, str]] = []  # each one's method and path
        self.on_request: Callable[[str, str], object] = lambda method, path: None
        self._moto, self._one_at_a_time = DomainDispatcherApplication(create_backend_app), threading.Lock()
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._server = make_server("127.0.0.1", 0, self._serve, threaded=True)
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{self._server.server_port}"
        self.environment = {
            "AWS_ENDPOINT_URL": url,
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": "testing",
            "AWS_DEFAULT_REGION": REGION,
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        self.client = boto3.client(
            "s3", REGION, endpoint_url=url, aws_access_key_id="testing", aws_secret_access_key="testing"
        )
        self.client.create_bucket(Bucket=bucket)

    def _serve(self, request: dict[str, Any], respond: Callable[..., Any]) -> Iterable[bytes]:
        self.requests.append(asked := (request["REQUEST_METHOD"], request["PATH_INFO"]))
        self.on_request(*asked)
        fault = self.fault
        if fault == "stalls":
            time.sleep(_STALL_SECONDS)
        if fault in (None, "forgets") and _arrives_whole(request):
            with self._one_at_a_time:
                answer = list(self._moto(request, (lambda *ignored: None) if fault else respond))
            if not fault:
                return answer
        respond("503 Slow Down", [("Content-Type", "application/xml")])
        return [_SLOW_DOWN]

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()


def _arrives_whole(request: dict[str, Any]) -> bool:
    """S3 drops a request whose sender dies half way. moto would store the half."""

    try:
        request["wsgi.input"] = BytesIO(get_input_stream(request).read())
    except (ClientDisconnected, OSError):
        return False
    return True
