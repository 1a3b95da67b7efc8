"""Follows a reference reflector, and takes the radar's drift out of the frames.

Start at ``tracker.py``, which the pipeline calls for every batch. It uses the other modules in this
order: ``peaks.py`` measures the reflector's echo, ``judging.py`` decides whether to believe that
echo, and ``split.py`` shares the drift between hv and vh. ``rows.py`` then puts the drift, its
warnings and its uncertainty beside a product's rows.
"""
