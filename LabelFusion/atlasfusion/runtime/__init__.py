"""What work runs on: progress, threads, processes, clusters, scratch space and compiled kernels."""
