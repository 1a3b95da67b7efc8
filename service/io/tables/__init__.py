"""Parses tables of numbers in delimited text, from any instrument or spreadsheet.

``layout`` works out how a file is written from its start, with the help of ``dialect`` (delimiter,
decimal mark and first row of data) and ``heading`` (names and units). ``table`` then reads the
rows, through ``compiled`` where they are plain. ``columns`` keeps a long table on disk.
``quantities`` and ``cells`` parse single cells. ``preamble`` and ``timebase`` find the sample rate.

In this package a cell is one field of a table, and a row is one line of data.
"""
