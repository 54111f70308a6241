"""What runs: streams, stages, supervision, HTTP and metrics."""
