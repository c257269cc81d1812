"""Threads, MPI ranks, memory and HDF5."""
