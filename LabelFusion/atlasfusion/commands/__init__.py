"""The command line: arguments, progress lines and exit codes."""
