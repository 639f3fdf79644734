"""How work runs: compiled kernels, threads, executors and progress lines."""
