"""Makes a season's time series again, under later calibrations: the work of ``sinclair reprocess``.

``from_recordings`` makes the rows from raw frames, through the pipeline and the row builder that a
live radar uses. ``from_archive`` instead corrects rows that the archive already holds, where the
raw frames are gone. ``output`` writes either kind with the archive's own writer.
"""
