"""Compiling each program once: in a process, and on disk between processes."""
