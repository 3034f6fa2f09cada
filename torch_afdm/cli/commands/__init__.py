"""One file for each command. Each has ``run(args)``; that of ``train`` parses its own flags."""
