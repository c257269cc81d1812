"""The same sums as the core makes, fast, on CPUs."""
