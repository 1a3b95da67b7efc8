"""The least-squares machinery that all the calibration methods share.

A solver in ``calib/methods/`` uses these modules in about this order:

1. ``inputs`` checks its arguments, and ``observations`` says what is known of each target.
2. ``closed_forms`` helps to find a first guess, which ``models`` holds as a ``Candidate``.
3. ``least_squares`` refines the guess, by ``levenberg_marquardt``.
4. ``minima`` and ``signs`` choose among solutions that fit equally well.
5. ``uncertainty`` finds the standard errors, with the help of ``noise`` and ``misfit``.
6. ``assembly`` makes the ``Solution``, after ``checks`` has had the chance to warn or refuse.

Each frequency is a problem of its own, and all are solved at once. So arrays here begin with a
frequency axis, which has a length of 1 if the user's arrays had none.
"""
