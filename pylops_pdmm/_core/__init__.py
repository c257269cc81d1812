"""Array helpers, argument checks, threads and MPI ranks: what every other layer stands on."""
