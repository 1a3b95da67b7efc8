"""Exit with 0 if the service in this container answers, with or without TLS."""

import contextlib
import http.client
import os
import ssl
import sys

port = int(os.environ.get("SINCLAIR_PORT", "8000"))
# The certificate names the host as others see it, not this loopback address.
unchecked = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
unchecked.check_hostname, unchecked.verify_mode = False, ssl.CERT_NONE
for connection in (
    http.client.HTTPConnection("127.0.0.1", port, timeout=2),
    http.client.HTTPSConnection("127.0.0.1", port, timeout=2, context=unchecked),
):
    with contextlib.suppress(OSError, http.client.HTTPException):
        connection.request("GET", "/health")
        if connection.getresponse().status == 200:
            sys.exit(0)
sys.exit(f"nothing answers /health on port {port}")
