"""Files in and out.

``opening`` drives the one way in for a recording. One of the ``readers`` recognises a file and
reads its ``contents``. Then ``framing`` chooses the channels and cuts the frames that the
``frame_plan`` asks for. ``images`` reads matrices that are already focused, ``writers`` writes
results, and ``archive`` keeps a running radar's products for a season.
"""
