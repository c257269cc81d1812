"""Arrays, argument checks, threads and MPI ranks: what every other part stands on."""
