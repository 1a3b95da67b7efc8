from .soak import soak


def test_twenty_bad_seconds(tmp_path):
    figures = soak(tmp_path, 20)
    assert figures["delivered"] == figures["sent"] > 0
    assert figures["calibration switches"] > 3
    assert figures["recordings"] > 3
    assert figures["archived_rows"] > 3
