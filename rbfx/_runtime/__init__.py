"""Compiling, caches, calls to the host, checks of input, and the native library."""
