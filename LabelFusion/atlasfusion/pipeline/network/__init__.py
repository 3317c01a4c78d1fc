"""The network's part in the pipeline: learning it from the library, and letting it vote on a scan."""
