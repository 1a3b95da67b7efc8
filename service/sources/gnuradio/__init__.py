"""Samples from an SDR, through GNU Radio's ZeroMQ sinks.

``source`` holds the connection. Each message passes ``item_size``, which checks it against the
``config``, and ``rx_time_classifier``, which finds out what the receiver's time tags mean. Then
``reframer`` cuts the samples into frames, and ``receiver_clock`` dates them and counts the samples
that an overflow lost. ``tags`` parses the messages' headers.
"""
