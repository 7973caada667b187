"""The helpers of every suite. The benchmarks use some, which must need no other package."""
