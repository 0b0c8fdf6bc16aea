"""Private. Network to tables and Python source for numba, and the disk cache of what was compiled."""
