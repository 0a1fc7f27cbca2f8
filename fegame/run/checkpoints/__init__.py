"""The file format of results and checkpoints, and when to write one."""
