"""The ordinary, blocking client: Client, and the Stream and Sender that it opens.

Each class wraps its asyncio twin, which runs on one event loop in a background thread. Every call
hands a coroutine to that loop and waits for the result. The client therefore also works in a
notebook, whose own event loop is already running.
"""

from __future__ import annotations

import asyncio
import atexit
import functools
import os
import threading
import weakref
from collections.abc import Callable, Coroutine, Mapping
from typing import Any, Self, TypeVar

from numpy.typing import ArrayLike

from .message import Message
from .routes import Routes
from .sender import AsyncSender
from .stream import AsyncStream

T = TypeVar("T")

_loop_lock = threading.Lock()


@functools.cache
def _loop_of(_process: int) -> asyncio.AbstractEventLoop:
    """Start an event loop in a thread, once for each process: a thread does not survive a fork."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="sinclair client", daemon=True).start()
    return loop


def _background_loop() -> asyncio.AbstractEventLoop:
    with _loop_lock:
        return _loop_of(os.getpid())


def _wait(work: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine on the background loop, and return its result."""
    future = asyncio.run_coroutine_threadsafe(work, _background_loop())
    try:
        return future.result()
    finally:
        future.cancel()  # after Ctrl-C, the coroutine must not go on alone


def _close_with(owner: object, close: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """Call ``close`` once ``owner`` is garbage, as a stream is after a ``break``.

    The garbage collector may run in any thread, so nothing waits for the result.
    """
    loop = _background_loop()
    finalizer = weakref.finalize(owner, lambda: asyncio.run_coroutine_threadsafe(close(), loop))
    finalizer.atexit = False


class Stream:
    """An open stream of one product, which yields a :class:`Message` at each turn of a ``for``
    loop.

    The stream ends when the radar's source does. Get one from :meth:`Client.stream`.

    Parameters
    ----------
    stream : AsyncStream
        The stream to wrap. It is opened at once.
    """

    def __init__(self, stream: AsyncStream) -> None:
        self._stream = stream
        _close_with(self, stream.close)
        _wait(stream.open())

    @property
    def status(self) -> dict[str, Any] | None:
        """The radar's status, as of the last message read."""
        return self._stream.status

    @property
    def dropped(self) -> int:
        """How many frames were missed. At the end it includes those after the last message."""
        return self._stream.dropped

    def receive(self, timeout_s: float | None = None) -> Message | None:
        """Wait for the next message.

        Parameters
        ----------
        timeout_s : float, optional
            The longest wait, in seconds. By default there is no limit.

        Returns
        -------
        Message or None
            None if the radar's source has ended, or the stream was closed.

        Raises
        ------
        TimeoutError
            If nothing came in time. The stream stays usable.
        DataLossError
            If a lossless stream cannot resume. The next read goes on from the present.
        ServiceError
            If the service refuses the stream.
        ConnectionError
            If a broken connection did not come back within the client's ``reconnect_s``.
        """
        return _wait(self._stream.receive(timeout_s))

    def close(self) -> None:
        """End the stream, and discard any messages that are still on their way."""
        _wait(self._stream.close())

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Message:
        if (message := self.receive()) is None:
            raise StopIteration
        return message

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Sender:
    """Sends raw frames to a radar whose source is ``ingest``.

    Frames that a broken connection left unacknowledged are sent again, and arrive once. Get a
    sender from :meth:`Client.sender`.

    Parameters
    ----------
    sender : AsyncSender
        The sender to wrap. It is opened at once.

    Examples
    --------
    The radar ``vna`` measures 64 frequencies. Frames 3 and 4 never reach the sender.

    >>> import numpy as np
    >>> from sinclair.clients import Client
    >>> frames = np.ones((3, 2, 2, 64), np.complex64)  # [frame, transmit, receive, frequency]
    >>> with Client(url) as client, client.sender("vna", simulated=True) as sender:
    ...     sender.send(frames, sequence=0)
    ...     sender.send(frames, sequence=5)
    >>> sender.acknowledged, sender.lost
    (8, 2)
    """

    def __init__(self, sender: AsyncSender) -> None:
        self._sender = sender
        _wait(sender.open())
        atexit.register(self.close)  # a script that ends must still send its queued frames

    @property
    def acknowledged(self) -> int | None:
        """The service has taken every frame before this number. None until its first answer."""
        return self._sender.acknowledged

    @property
    def lost(self) -> int:
        """How many frames the service found missing from the sequence."""
        return self._sender.lost

    def send(
        self,
        samples: ArrayLike,
        *,
        sequence: int | None = None,
        time_ns: ArrayLike | None = None,
        pointing_rad: ArrayLike | None = None,
        housekeeping: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        """Queue frames to be sent. The call waits only while too much is unacknowledged.

        Parameters
        ----------
        samples : array_like
            ``[frame, *frame_shape]``, or one frame, or ``[channel, sample]`` of a continuous
            record. The samples are copied, so their buffer may be reused.
        sequence : int, optional
            The number of the first frame, or of a record's first sample. It may skip frames that
            were lost, but cannot go back. The default is the next number.
        time_ns : int or array_like, optional
            The Unix time of the first frame, or ``[frame]`` of each, in nanoseconds. The default is
            the time of arrival.
        pointing_rad : array_like, optional
            ``[frame, 2]``: the azimuth and the elevation, in radians.
        housekeeping : mapping, optional
            Values such as temperatures, by name: one number for all the frames, or ``[frame]`` of
            each. NaN stands for no reading. A value holds for later frames too, until it is stale.

        Raises
        ------
        ValueError
            If a shape does not suit the radar, ``sequence`` goes back, or the sender is closed.
        ServiceError
            If the service refused an earlier message.
        ConnectionError
            If a broken connection did not come back within the client's ``reconnect_s``.
        """
        _wait(
            self._sender.send(
                samples,
                sequence=sequence,
                time_ns=time_ns,
                pointing_rad=pointing_rad,
                housekeeping=housekeeping,
            )
        )

    def flush(self) -> None:
        """Wait until the service has acknowledged every frame that was queued."""
        _wait(self._sender.flush())

    def close(self, flush: bool = True) -> None:
        """Close the connection, so that another sender can take the radar.

        Parameters
        ----------
        flush : bool
            Whether to wait first until the service has acknowledged every frame.
        """
        atexit.unregister(self.close)
        _wait(self._sender.close(flush))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.close(flush=kind is None)


class Client(Routes[Any]):
    """A client of one Sinclair service, for ordinary code and for notebooks.

    :meth:`stream` reads results and :meth:`sender` sends raw frames. Each other method calls one of
    the service's routes, and most return its JSON, whose fields the service describes at ``/docs``.
    A refusal raises :class:`ServiceError`, and a service that cannot be reached raises
    ``ConnectionError``.

    Parameters
    ----------
    url : str
        The service's address, such as ``https://radar.example:8000``.
    token : str, optional
        The access token, if the service needs one.
    verify : bool, path or ssl.SSLContext
        Whom to trust under https. True trusts the system's authorities, a path trusts one PEM file,
        and False checks nothing.
    reconnect_s : float
        How long streams and senders try to get a broken connection back, in seconds.

    Raises
    ------
    ValueError
        If the address, the token or the file of certificates is malformed.

    Examples
    --------
    >>> from sinclair.clients import Client
    >>> with Client(url) as client:
    ...     status = client.status("chirp35")
    ...     window = client.processing("chirp35")["window"]
    >>> status["kind"], status["simulated"], window
    ('chirp', True, 'hann')
    """

    _has_finalizer = False

    def stream(self, radar: str, product: str = "matrices", **options: Any) -> Stream:
        """Open a stream of one of a radar's products.

        Parameters
        ----------
        radar : str
            The radar's id.
        product : str
            What to stream. :meth:`products` lists what the radar offers, and the options that each
            product takes.
        **options
            The keywords below. The service refuses an option that the product does not take.

        Other Parameters
        ----------------
        mode : {"latest", "lossless"}
            ``latest``, the default, skips to the present when the reader falls behind. ``lossless``
            skips nothing, and resumes after a broken connection.
        rate_hz : float
            With ``latest``: the most messages a second, each with the newest frame.
        from_sequence, run : int, str
            With ``lossless``: resume at this frame of this run. They are an earlier message's
            ``sequence + frames`` and its ``header["run"]``.
        encoding, status
            The client sets these itself, to ``"binary"`` and True.
        start_m, stop_m : float
            The span of range, in metres. The default is every cell.
        calibrated : bool
            False leaves the calibration out.
        band_hz : pair of float
            The lowest and the highest frequency to use. The default is the whole band.
        looks : int
            How many rows of ``matrices`` go into each incoherent average. The default is 16, or
            more for a costly product.
        stack : int
            How many frames an averaged product adds coherently to make each look.
        range_looks : int
            How many neighbouring cells are merged into each cell of an averaged product.
        subtract_noise : bool
            False leaves the noise floor in the powers.
        turn_deg : float
            Turns the polarization basis of an averaged product from h toward v.
        fit : {"rows", "nine", "coherent"}
            How a coherent-on-receive radar finds its second moments.
        snr : bool
            For ``matrices``: True adds each cell's ``noise_db`` as an extra.
        interval : bool
            For ``matrices``: True adds ``low_db``, ``high_db``, ``snr_db`` and ``noise_db``.
        gate_mode : {"pass", "stop"}
            For ``response``: keep the span, which is the default, or remove it.
        confidence : float
            For ``sigma0`` and ``coherence``: the level of the interval. The default is 0.95.
        footprint : {"echo", "stated"}
            For ``sigma0``: whether its span follows the echo, as by default, or ``[antenna]``.
        against : {"previous", "pinned"}
            For ``coherence``: the row that each is compared with. The default is the previous one.
        pin_time : str
            For ``coherence``: the time of the pinned row. The default is the first row.
        false_alarm_rate : float
            For ``targets``: the CFAR probability for each resolution cell. The default is 1e-6.
        max_targets : int
            For ``targets``: the most that a row lists. The default is 16.
        row_spacing_m : float
            For ``row_loss``: the spacing of the crop's rows. By default it is found from the peaks.
        spreading : {"area", "line", "point"}
            For ``row_loss``: whether a crop row fills the beam both ways, one way or not at all.
        transmit_orientation_deg, transmit_ellipticity_deg : float
            For ``synthesis``: the polarization that is sent. The default, 0 and 0, is h.
        receive_orientation_deg, receive_ellipticity_deg : float
            For ``synthesis``: the polarization that is received. The default is the one sent.

        Returns
        -------
        Stream
            An open stream. Iterate over it, or call its ``receive``.

        Raises
        ------
        ServiceError
            If there is no such radar or product, or an option is wrong.

        Examples
        --------
        >>> from sinclair.clients import Client
        >>> with Client(url) as client:
        ...     with client.stream("chirp35", "power", looks=4, mode="lossless") as stream:
        ...         first, second = next(stream), next(stream)
        >>> first.dims
        ('frame', 'range_m', 'receive', 'transmit')
        >>> second.sequence == first.sequence + first.frames
        True
        """
        return Stream(AsyncStream(self._connection, radar, {"product": product, **options}))

    def sender(self, radar: str, simulated: bool = False) -> Sender:
        """Open a connection on which to send raw frames.

        Parameters
        ----------
        radar : str
            The id of a radar whose source is ``ingest``. It takes one sender at a time.
        simulated : bool
            True marks the frames, and every result that is made from them, as simulated.

        Returns
        -------
        Sender
            An open sender. Close it, or use it in a ``with`` block, to wait for the last frames.

        Raises
        ------
        ServiceError
            If the radar has another kind of source, or another sender.
        """
        return Sender(AsyncSender(self._connection, radar, simulated))

    def close(self) -> None:
        """Close the HTTP connections. Streams and senders have to be closed separately."""
        _wait(self._transport.close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self, work: Coroutine[Any, Any, Any]) -> Any:
        if not self._has_finalizer:
            self._has_finalizer = True
            _close_with(self, self._transport.close)
        return _wait(work)
