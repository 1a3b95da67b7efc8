"""Displacement over a restart and a change of calibration, in a stream and in the archive."""

import numpy as np

from sinclair.clients import Client
from tests.models.numbered_frames import BAND_HZ, STEPS, frames
from tests.models.physics import round_trip
from tests.service import rig
from tests.service.running import ForkedService, until

START_S = 1_704_067_200
OPTIONS = {"product": "coherence", "start_m": 2, "stop_m": 4, "stack": 2}
SERIES = [
    {**OPTIONS, "every_s": 60},
    {**OPTIONS, "every_s": 60, "name": "pinned", "against": "pinned"},
]


def send(client, minutes):
    """Send five frames in each minute. The target goes 3 mm away in each, after its first stack."""
    with client.sender("tower") as sender:
        for minute in minutes:
            away_m = 3e-3 * (minute + np.array([0, 0, 0.5, 0.5, 1]))[:, None, None, None]
            samples = frames(0, 5) * round_trip(np.linspace(*BAND_HZ, STEPS), away_m)
            sender.send(
                samples.astype("c8"), time_ns=(START_S + 60 * minute + np.arange(5)) * 10**9
            )


def archived_mm(client, name, rows):
    until(lambda: len(client.archive("tower", name)) == rows)
    return 1e3 * client.archive("tower", name).data[:, 2, 0, 0]


def test_the_sum_carries_on_after_a_restart_and_says_where_it_could_not(tmp_path):
    service = ForkedService(tmp_path, {"radars": [rig.radar("tower", archive=SERIES)]})
    with service, Client(service.url) as client:
        with client.stream("tower", mode="lossless", **OPTIONS) as stream:
            send(client, [0])
            np.testing.assert_allclose(next(stream).data[:, 2, 0, 0], [0, 1.5e-3], atol=1e-6)
        send(client, [1, 2])
    with service, Client(service.url) as client:
        send(client, [3, 4])
        rig.activate(service, "tower", rig.store(service, "tower", 2))
        send(client, [5, 6])
        for name in ("coherence", "pinned"):
            np.testing.assert_allclose(
                archived_mm(client, name, 7), [0, 3, 6, 9, 12, 12, 15], atol=0.01
            )
            history = client.archive("tower", name)
            codes = [history.warning_codes_of(row) for row in range(7)]
            assert codes == [[]] * 5 + [["coherence_restarted"], []]

    (service.data_dir / "archive" / "tower" / "pinned" / "coherence-history.npz").write_text("torn")
    with service, Client(service.url) as client:
        send(client, [7])
        assert archived_mm(client, "pinned", 8)[-1] == 0
        assert archived_mm(client, "coherence", 8)[-1].round(2) == 18
        assert any("starts from zero" in event["message"] for event in service.get("/v1/events"))
