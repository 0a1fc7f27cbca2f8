"""The demos' command line: flags, tables and output files."""
