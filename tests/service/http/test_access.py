import contextlib
import json
import shutil
import socket
import ssl
import subprocess

import httpx
import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from sinclair.service.cli import main
from sinclair.service.http.access import needs_tokens
from sinclair.service.live.config import ServerConfig

from .. import rig
from ..running import Service, receive, until

STREAM = "/v1/radars/a/stream?status=true"


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    config = {
        "server": {"allowed_hosts": ["radar.example"], "allowed_origins": ["https://lab.example"]},
        "limits": {"body_bytes": 4096, "clients": 3},
        "radars": [rig.radar("a")],
    }
    service = Service(tmp_path_factory.mktemp("guarded"), config, "--log-level", "debug")
    service.viewer = service.token("wall display", "viewer")
    service.operator = service.token("night shift", "operator")
    with service:
        yield service


@pytest.mark.parametrize(
    ("settings", "needed"),
    [
        ({}, False),
        ({"host": "::1"}, False),
        ({"host": "localhost"}, False),
        ({"host": "0.0.0.0"}, True),
        ({"host": ""}, True),
        ({"host": "radar.example"}, True),
        ({"allowed_hosts": ["radar.example"]}, True),
        ({"require_tokens": True}, True),
    ],
)
def test_anything_but_loopback_needs_tokens(settings, needed):
    assert needs_tokens(ServerConfig(**settings)) == needed


def test_a_service_that_needs_tokens_does_not_start_without_one(tmp_path):
    service = Service(tmp_path, {"server": {"require_tokens": True}, "radars": []})
    with pytest.raises(AssertionError, match="sinclair token create"):
        service.start()
    assert service.process.wait(30) == 2


def test_every_route_needs_a_token_and_every_change_an_operator(guarded):
    routes = guarded.get("/openapi.json")["paths"]
    assert len(routes) > 25
    for template, methods in routes.items():
        path = template.replace("{", "").replace("}", "")
        for method in methods:
            anonymous = guarded.http.request(method, path)
            assert anonymous.status_code == (200 if path == "/health" else 401), (method, path)
            viewer = guarded.http.request(method, path, headers=bearer(guarded.viewer))
            assert (viewer.status_code == 403) == (method != "get"), (method, path)
    assert guarded.http.get("/v1/radars", headers=bearer("sinclair_guess")).status_code == 401


def test_the_audit_log_names_the_token_that_made_a_change(guarded):
    headers = bearer(guarded.operator)
    guarded.call("PATCH", "/v1/radars/a/processing", {"padding": 2}, headers=headers)
    assert guarded.get("/v1/audit?radar=a", headers=headers)[-1]["actor"] == "night shift"


def test_websockets_take_a_token_by_header_or_by_subprotocol(guarded):
    def first(path, **options):
        with guarded.socket(path, **options) as opened:
            told = receive(opened)[0]
        return told.get("code", told["type"])

    assert first(STREAM) == "unauthorized"
    assert first(STREAM, additional_headers=bearer(guarded.viewer)) == "hello"
    assert first(STREAM, subprotocols=["sinclair.v1", f"bearer.{guarded.viewer}"]) == "hello"
    assert first("/v1/radars/a/ingest", additional_headers=bearer(guarded.viewer)) == "forbidden"
    assert first("/v1/radars/a/ingest", additional_headers=bearer(guarded.operator)) == "ready"


def test_revoking_a_token_ends_its_stream(guarded, capsys):
    folder = ["--data-dir", str(guarded.data_dir)]
    assert main(["token", "create", "guest", *folder]) == 0
    token = capsys.readouterr().out.strip()
    with guarded.socket(STREAM, additional_headers=bearer(token)) as stream:
        assert receive(stream)[0]["type"] == "hello"
        assert main(["token", "revoke", "guest", *folder]) == 0
        with pytest.raises(ConnectionClosed, match="4401"):
            while True:
                receive(stream)
    assert main(["token", "list", *folder]) == 0
    assert capsys.readouterr().out == "operator  night shift\nviewer    wall display\n"


def test_no_token_is_stored_or_logged(guarded):
    guarded.http.get(f"/v1/radars/{guarded.viewer}?token={guarded.viewer}")
    guarded.get("/v1/radars", headers=bearer(guarded.viewer))
    files = [guarded.folder / "log", *guarded.data_dir.glob("sinclair.*")]
    for token in (guarded.viewer, guarded.operator):
        assert not any(token.encode() in file.read_bytes() for file in files)
    entries = [json.loads(line) for line in guarded.log.splitlines()]
    assert any(entry.get("actor") == "wall display" for entry in entries)


def test_only_listed_hosts_and_origins_get_in(guarded):
    def answer(**headers):
        return guarded.http.get("/v1/radars", headers=bearer(guarded.viewer) | headers)

    assert answer(Host="radar.example:8443").status_code == 200
    assert answer(Host="other.example").status_code == 403
    assert answer(Origin="https://other.example").status_code == 403
    allowed = answer(Origin="https://lab.example")
    assert allowed.headers["access-control-allow-origin"] == "https://lab.example"


def test_limits_refuse_before_the_work(guarded):
    headers = bearer(guarded.operator)
    path = "/v1/radars/a/calibrations"
    with socket.create_connection(("127.0.0.1", guarded.port)) as raw:
        raw.sendall(
            f"POST {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {guarded.operator}"
            "\r\nContent-Length: 999999999\r\n\r\n".encode()
        )
        assert b" 413 " in raw.recv(100)
    chunked = guarded.http.post(path, content=iter([b" " * 3000] * 2), headers=headers)
    assert (chunked.status_code, chunked.json()["error"]["code"]) == (413, "too_large")

    until(lambda: guarded.get("/v1/radars/a", headers=headers)["clients"] == 0)
    with contextlib.ExitStack() as stack:
        told = [
            receive(stack.enter_context(guarded.socket(STREAM, additional_headers=headers)))[0]
            for _ in range(4)
        ]
    assert [message.get("code") for message in told] == [None, None, None, "busy"]


def test_loopback_over_tls_still_checks_host_origin_and_rate(tmp_path):
    if not shutil.which("openssl"):
        pytest.skip("openssl is needed to make a certificate")
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    command = ["openssl", *request.split(), "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    config = {
        "server": {"tls_certificate": "certificate.pem", "tls_key": "key.pem"},
        "limits": {"requests_per_s": 5},
        "radars": [rig.radar("a")],
    }
    trust = ssl.create_default_context(cafile=certificate)
    with (
        Service(tmp_path, config) as service,
        httpx.Client(base_url=service.url, verify=trust, trust_env=False) as http,
    ):
        assert service.url.startswith("https://")
        with service.socket(STREAM, ssl=trust, origin=service.url) as stream:
            assert receive(stream)[0]["type"] == "hello"
        with (
            pytest.raises(InvalidStatus, match="403"),
            service.socket(STREAM, ssl=trust, origin="https://other.example"),
        ):
            pass
        assert http.get("/v1/radars", headers={"Host": "other.example"}).status_code == 403
        other_port = {"Origin": "https://127.0.0.1:1"}
        assert http.post("/v1/radars/a/recording", headers=other_port).status_code == 403
        statuses = [http.get("/health").status_code for _ in range(200)]
        assert statuses[0] == 200
        assert 429 in statuses
