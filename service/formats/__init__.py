"""Files in and out.

A recording comes in one way, which ``opening`` drives: one of ``readers`` recognises the file and
reads its ``contents``, and ``cutting`` chooses the channels and cuts the frames that the ``plan``
asks for. ``images`` reads matrices that are already focused, and ``writers`` writes results.
"""
