"""Products on their way to websocket clients.

A radar's ``broadcast`` has one ``feed`` for each different stream. A feed makes its product when
the ``scheduler`` gives it time, encodes it as ``messages``, and appends them to its ``ring``.
"""
