"""The container's health check: exit with 0 if the service in this container answers.

The Dockerfile's HEALTHCHECK runs this script as ``sinclair-health``. The script does not know
whether the service uses TLS, so it asks for ``/health`` by plain HTTP and then by HTTPS.
"""

import contextlib
import http.client
import os
import ssl
import sys
from http import HTTPStatus

TIMEOUT_S = 2  # for each of the two attempts, so that both fit in the HEALTHCHECK's 5 s

port = int(os.environ.get("SINCLAIR_PORT", "8000"))
# The certificate names the host as others see it, so it cannot be checked at the loopback address.
unchecked = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
unchecked.check_hostname, unchecked.verify_mode = False, ssl.CERT_NONE
for connection in (
    http.client.HTTPConnection("127.0.0.1", port, timeout=TIMEOUT_S),
    http.client.HTTPSConnection("127.0.0.1", port, timeout=TIMEOUT_S, context=unchecked),
):
    with contextlib.suppress(OSError, http.client.HTTPException):
        connection.request("GET", "/health")
        if connection.getresponse().status == HTTPStatus.OK:
            sys.exit(0)
sys.exit(f"nothing answers /health on port {port}")
