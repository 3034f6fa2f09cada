"""All that is known of earlier releases. What they stored is brought up to date here, as it loads.

Release 0.1 wrote version 1 of each format, release 0.2 version 2, and release 0.3 version 3 of
results. This package imports none of the others, so any may call it, and it knows classes by their
names. Whether an old sweep's points still hold depends on its parts, so that is decided in
``evaluation/running/upgrades.py``.
"""
