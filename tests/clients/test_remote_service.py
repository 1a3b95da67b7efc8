"""A service as it is run far away: with TLS and tokens, and a restart."""

import contextlib
import io
import subprocess

import pytest

from sinclair.clients import Client, DataLossError, ServiceError
from sinclair.service.cli import main
from tests.models import numbered_frames
from tests.service import rig
from tests.service.recorded import CHIRP, long_record
from tests.service.running import Service, until


def test_tls_tokens_and_a_restart(tmp_path, capsys):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=radar"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run(["openssl", *request.split(), *names], check=True, capture_output=True)
    radars = [rig.radar("far"), rig.radar("long", radar=CHIRP | {"continuous": {"first": "h"}})]
    config = {"server": {"require_tokens": True}, "radars": radars}
    service = Service(tmp_path, config, "--tls-certificate", certificate, "--tls-key", key)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        main(["token", "create", "ann", "--role", "operator", "--data-dir", str(service.data_dir)])
    (tmp_path / "token").write_text(printed.getvalue(), "utf-16")

    with service:
        with pytest.raises(ConnectionError, match="CERTIFICATE_VERIFY_FAILED"):
            Client(service.url, printed.getvalue()).stream("far")
        stranger = Client(service.url, "wrong", verify=False)
        for attempt in (stranger.radars, lambda: stranger.stream("far")):
            with pytest.raises(ServiceError) as refusal:
                attempt()
            assert refusal.value.status == 401
        access = [
            "--url",
            service.url,
            "--ca-file",
            certificate,
            "--token-file",
            tmp_path / "token",
        ]
        assert main(["remote", "status", *map(str, access)]) == 0
        assert "ingest: waiting" in capsys.readouterr().out

        client = Client(service.url, printed.getvalue(), verify=certificate)
        with (
            client.stream("far") as latest,
            client.stream("far", mode="lossless") as lossless,
            client.sender("far") as sender,
        ):
            sender.send(numbered_frames.frames(0, 1))
            sender.flush()
            assert not latest.receive(60).restarted and lossless.receive(60).sequence == 0
            record = client.sender("long")
            record.send(long_record(3))
            record.flush()
            service.stop(kill=True)
            sender.send(numbered_frames.frames(1, 2))
            service.start()
            sender.flush()
            until(lambda: client.status("far")["counters"]["received"] == 2)
            with pytest.raises(DataLossError, match="restarted"):
                lossless.receive(60)
            with pytest.raises(DataLossError, match="cannot tell H from V"), record:
                record.send(long_record(3))

            def more():
                sender.send(numbered_frames.frames(0, 1))
                with contextlib.suppress(TimeoutError):
                    return latest.receive(0.3)

            assert until(more).restarted
