import time


def take(source, frames):
    """Blocks, until they hold so many frames. The deadline is only for a test gone wrong."""
    blocks, deadline = [], time.monotonic() + 60
    while sum(map(len, blocks)) < frames:
        assert time.monotonic() < deadline, f"{source.state}: {source.detail}"
        if (block := source.read(0.02)) is not None:
            blocks.append(block)
    return blocks
