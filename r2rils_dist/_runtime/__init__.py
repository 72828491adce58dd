"""Where and how work runs: threads or a cluster, waiting, retries, stop signals, memory and progress."""
