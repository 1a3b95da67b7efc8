"""The source that watches a folder into which an instrument saves its files.

``folder_scan`` finds new and changed files, and ``source`` reads them once they have settled.
``processed_files`` remembers across restarts which files were read, and ``repeated_warnings`` keeps
a fault that every file has from making a new warning each time.
"""
