"""Reads and writes a calibration's JSON file.

:class:`~sinclair.calib.Calibration` defines the document. This module adds what a file needs:
tolerance of the ways in which editors save text, errors that name the file, and an atomic write.
The commands, the service's start-up and the HTTP upload all read calibrations through it.
"""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from ...calib import Calibration, CalibrationInputError
from ..core.errors import InputError
from ..core.support.atomic import atomic_output
from ..core.support.text import decode, parse_json, read_text

# The values of these keys are Sinclair's own keywords, so their letter case means nothing.
_KEYWORD_KEYS = ("format", "units", "range_law")


def load_calibration(path: str | Path) -> Calibration:
    """Read a calibration from its JSON file.

    The file may have been saved again by an editor, in another encoding or with other line ends.

    Parameters
    ----------
    path : str or Path
        A file from :func:`save_calibration`, ``sinclair calibrate`` or the service's export.

    Returns
    -------
    Calibration
        The calibration, with the id that it had when it was saved.

    Raises
    ------
    InputError
        If the file cannot be read or holds no valid calibration. The message names the file.

    Examples
    --------
    Save the calibration of a radar whose v receiver has half the gain of its h receiver. After
    loading, the calibration removes that imbalance from a sphere's measured matrix.

    >>> import numpy as np
    >>> from sinclair.calib import Calibration, Distortion
    >>> from sinclair.service import load_calibration, save_calibration
    >>> distortion = Distortion(receive=np.diag([1, 0.5]), transmit=np.eye(2))
    >>> save_calibration(Calibration(distortion), "calibration.json")
    >>> calibration = load_calibration("calibration.json")
    >>> abs(calibration.distortion.correct(np.diag([1, 0.5]))).tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """
    return _parse(read_text(Path(path)), str(path))


def parse_calibration(data: bytes, name: str) -> Calibration:
    """Return the calibration in an uploaded file's bytes. Errors call the upload ``name``."""
    return _parse(decode(data, name), name)


def save_calibration(
    calibration: Calibration, path: str | Path, inputs: Iterable[str | Path] = ()
) -> None:
    """Write a calibration to a JSON file, which appears whole or not at all.

    Parameters
    ----------
    calibration : Calibration
        The calibration to write.
    path : str or Path
        The file to write. An existing file is replaced, unless it is one of ``inputs``.
    inputs : iterable of str or Path, optional
        Files that must not be overwritten, such as the campaign's measurements.

    Raises
    ------
    InputError
        If ``path`` is one of ``inputs``, or its folder is missing or cannot be written to.

    Examples
    --------
    >>> import numpy as np
    >>> from sinclair.calib import Calibration, Distortion
    >>> from sinclair.service import load_calibration, save_calibration
    >>> calibration = Calibration(Distortion(np.diag([1, 0.5]), np.eye(2)), name="tower, March")
    >>> save_calibration(calibration, "calibration.json")
    >>> loaded = load_calibration("calibration.json")
    >>> loaded.name, loaded.id == calibration.id
    ('tower, March', True)
    """
    with atomic_output(path, inputs) as temporary:
        temporary.write_text(calibration.to_json(), encoding="utf-8")


def _parse(text: str, name: str) -> Calibration:
    document = parse_json(text, name)
    if not isinstance(document, dict):
        raise InputError(f"{name} is not a calibration: it should hold one JSON object")
    # Only the top-level keys are put in lower case. Deeper keys are content, from which the
    # calibration's id is computed.
    folded = {key.strip().lower(): value for key, value in document.items()}
    if len(folded) < len(document):
        raise InputError(f"{name}: a key is given twice, in different letter case")
    for key in _KEYWORD_KEYS:
        if isinstance(folded.get(key), str):
            folded[key] = folded[key].strip().lower()
    try:
        return Calibration.from_dict(folded)
    except CalibrationInputError as error:
        raise InputError(f"{name}: {error}") from None
