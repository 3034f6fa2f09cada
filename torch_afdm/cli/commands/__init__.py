"""One file for each command. Each has ``run(options)``; that of ``train`` parses its own flags."""
