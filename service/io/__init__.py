"""Reading and writing files.

A recording is opened by ``opening``, in three steps. One of the ``readers`` recognises the file.
That reader returns the file's ``contents``, without knowing the radar. Then ``framing`` chooses the
channels and cuts the frames that the ``frame_plan`` asks for, which gives a ``Recording``.

``tables`` parses delimited text, ``inspection`` serves ``sinclair inspect``, and ``sigmf`` reads
and writes Sinclair's own recordings. ``images`` reads matrices that are already focused,
``writers`` writes results, and ``archive`` keeps a running radar's products for a season.
"""
