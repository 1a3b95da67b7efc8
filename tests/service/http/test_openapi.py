import subprocess
import sys
from pathlib import Path

from ..running import Service

# Real names, or most requests would get no further than a 404.
SETTINGS = """
[parameters]
"path.radar_id" = "a"
"path.step" = "sphere"
"path.calibration_id" = "{calibration}"
"path.other_id" = "{calibration}"
"path.recording_id" = "{recording}"
"body.frames" = 2
"""


def test_schemathesis_finds_no_server_error(tmp_path):
    radar = {"id": "a", "source": {"kind": "simulator", "preset": "cor"}}
    config = {"limits": {"requests_per_s": 1e6}, "radars": [radar]}
    with Service(tmp_path, config, "--log-level", "warning") as service:
        recording = service.call("POST", "/v1/radars/a/recording")["id"]
        calibration = service.call("POST", "/v1/radars/a/background", {"frames": 2})[
            "calibration_id"
        ]
        service.call("POST", "/v1/radars/a/procedure", {"method": "coherent_on_receive"})
        service.call("DELETE", "/v1/radars/a/recording")
        settings = SETTINGS.format(calibration=calibration, recording=recording)
        (tmp_path / "schemathesis.toml").write_text(settings)
        command = [
            Path(sys.executable).with_name("schemathesis"),
            *("run", f"{service.url}/openapi.json", "--seed=1", "--max-examples=12"),
            "--checks=not_a_server_error,content_type_conformance",
            "--phases=fuzzing",
            f"--header=Authorization: Bearer {service.token('fuzzer', 'operator')}",
        ]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout[-6000:] + service.log[-3000:]
        assert "Traceback" not in service.log
        assert service.get("/v1/radars/a")["counters"]["faults"] == 0
