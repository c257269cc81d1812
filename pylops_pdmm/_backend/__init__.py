"""Arrays, argument checks, threads and MPI ranks: what every other room stands on."""
