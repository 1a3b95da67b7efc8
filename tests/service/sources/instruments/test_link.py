import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinclair.service.sources.instruments.link import InstrumentError, Link


class Scripted(Link):
    """Its replies come a few bytes at a time."""

    def __init__(self, replies, piece=3):
        super().__init__(1)
        self.replies, self.piece = replies, piece

    def close(self):
        pass

    def _send_device_clear(self, control_port):
        pass

    def _send(self, data):
        pass

    def _receive(self, wanted, timeout_s):
        if not self.replies:
            raise TimeoutError
        data, self.replies = self.replies[: self.piece], self.replies[self.piece :]
        return data


@given(
    st.binary(max_size=40).map(lambda data: b"\n#" + data),
    st.sampled_from([b"", b"\n", b"\r\n"]),
    st.sampled_from([b"", b"C1:WF ALL,", b":CURVE "]),
    st.booleans(),
    st.integers(1, 50),
)
def test_a_block_is_read_by_its_count_however_it_ends(content, end, prefix, counted, piece):
    header = b"#3%03d" % len(content) if counted else b"#0"
    link = Scripted(prefix + header + content + end + b"+1\n", piece)
    assert (link.fetch("A?", len(content)), link.ask("B?")) == (content, "+1")


@pytest.mark.parametrize(
    ("reply", "event"),
    [
        (b"", "instrument_timeout"),
        (b"#210abc", "instrument_short_reply"),
        (b"1.0,2", "instrument_short_reply"),
        (b"#x12\n", "instrument_bad_reply"),
        (b"#0abc\n", "instrument_bad_reply"),
        (b"#9999999999", "instrument_bad_reply"),
    ],
)
def test_a_bad_reply_is_named(reply, event):
    with pytest.raises(InstrumentError, match=r"A\?") as caught:
        Scripted(reply).fetch("A?")
    assert caught.value.event == event


def test_text_in_place_of_a_block_and_a_block_for_each_segment():
    link = Scripted(b"1.5," * 20 + b"2\n#12ab;#12cd\n")
    assert (link.fetch("A?"), link.fetch("B?", 4)) == ("1.5," * 20 + "2", b"abcd")
