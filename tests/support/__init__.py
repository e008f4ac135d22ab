"""What tests and benchmarks share: real servers, real processes and references."""
