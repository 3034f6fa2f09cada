"""Users' files: symbols and captures in, designs out.

``containers.py`` lists the numeric arrays in any file, and a new format needs only that.
``choice.py`` picks one, ``layouts.py`` finds I, Q and the blocks in it, and ``names.py`` holds the
words that name columns and variables. ``labels.py`` finds a constellation's labels beside its
points.
"""
