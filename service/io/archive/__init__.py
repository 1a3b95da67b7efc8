"""The archive: products that the service keeps on disk for a season.

To write a series, ``row_builder`` makes a row for each interval of time, and ``writer`` appends it
to a NetCDF file that ``layout`` describes. To read one, ``query`` opens the files through
``reader``, chooses rows with ``selection``, and puts them on common axes with ``grid`` and
``sensors``. ``logbook`` keeps the events that explain the rows, and ``events`` finds those of one
query. ``config`` has the tables of ``service.toml``.
"""
