"""How each command's flags are read. Nothing here loads torch, so ``--help`` is quick."""
