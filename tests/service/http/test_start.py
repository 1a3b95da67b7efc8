import mimetypes
import threading

import httpx

from sinclair.service.live.service import RadarService

from .. import rig
from ..running import ForkedService, until


def _start_slowly(folder):
    """As on a first start under Windows: kernels take long, and the registry is wrong."""
    mimetypes.add_type("text/plain", ".js")
    start = RadarService.start

    def held(site):
        site.progress = "Compiling."
        until((folder / "compiled").exists)
        start(site)

    RadarService.start = held


class Starting(ForkedService):
    prepare = staticmethod(_start_slowly)

    def output(self):
        until(lambda: "opens now" in self.log)
        return self.log.splitlines()


def test_the_page_is_served_while_the_radars_start_and_other_requests_wait(tmp_path):
    service, answers = Starting(tmp_path, {"radars": [rig.radar("a")]}), []
    service.launch()
    service.wait("opens now:")
    try:
        early = threading.Thread(
            target=lambda: answers.append(
                httpx.get(f"{service.url}/v1/radars", timeout=60, trust_env=False)
            )
        )
        early.start()
        assert service.http.get("/").status_code == 200
        script = service.http.get("/display/main.js")
        assert script.headers["content-type"].startswith("text/javascript")
        assert service.get("/startup") == {"ready": False, "detail": "Compiling."}
        assert not answers and "is at" not in service.log
        (tmp_path / "compiled").touch()
        early.join()
        assert [radar["id"] for radar in answers[0].json()] == ["a"]
        assert service.get("/startup")["ready"]
    finally:
        service.stop()
