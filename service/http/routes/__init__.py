"""The HTTP routes, one subject to a module. Each route's docstring is its text in ``/docs``.

FastAPI runs a plain ``def`` on a worker thread, and an ``async def`` on the event loop.
"""
