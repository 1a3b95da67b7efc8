"""The client for asyncio programs.

AsyncClient takes its route methods from ``routes/``, and returns their coroutines for the caller to
await. ``blocking.py`` has the client for ordinary code, which runs the same coroutines.
"""

from __future__ import annotations

from collections.abc import Coroutine
from typing import Any, Self

from .routes import Routes
from .sender import AsyncSender
from .stream import AsyncStream


class AsyncClient(Routes[Coroutine[Any, Any, Any]]):
    """A client of one Sinclair service, for asyncio.

    It has the methods of :class:`Client`. Await each route's method to get the result that its
    docstring describes. Use ``async with`` on the client, its streams and its senders, and ``async
    for`` on a stream.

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
    >>> import asyncio
    >>> from sinclair.clients import AsyncClient
    >>> async def watch():
    ...     async with AsyncClient(url) as client:
    ...         print((await client.status("chirp35"))["kind"])
    ...         async with client.stream("chirp35") as stream:
    ...             async for message in stream:
    ...                 return message.data.shape[-2:]
    >>> asyncio.run(watch())
    chirp
    (2, 2)
    """

    def stream(self, radar: str, product: str = "matrices", **options: Any) -> AsyncStream:
        """Prepare a stream of one of a radar's products. Do not await this call.

        Parameters
        ----------
        radar : str
            The radar's id.
        product : str
            What to stream. :meth:`products` lists what the radar offers, and the options that each
            product takes.
        **options
            The keywords that :meth:`Client.stream` lists, such as ``mode`` and ``start_m``.

        Returns
        -------
        AsyncStream
            A stream that connects on ``async with``, or at its first read.
        """
        return AsyncStream(self._connection, radar, {"product": product, **options})

    def sender(self, radar: str, simulated: bool = False) -> AsyncSender:
        """Prepare a connection on which to send raw frames. Do not await this call.

        Parameters
        ----------
        radar : str
            The id of a radar whose source is ``ingest``. It takes one sender at a time.
        simulated : bool
            True marks the frames, and every result that is made from them, as simulated.

        Returns
        -------
        AsyncSender
            A sender that connects on ``async with``, or at its first frame. Close it, or frames may
            be left unsent.
        """
        return AsyncSender(self._connection, radar, simulated)

    async def close(self) -> None:
        """Close the HTTP connections. Streams and senders have to be closed separately."""
        await self._transport.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def _run(self, work: Coroutine[Any, Any, Any]) -> Coroutine[Any, Any, Any]:
        return work
