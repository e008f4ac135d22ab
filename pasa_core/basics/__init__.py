"""What every other package may use: array types, limits, hashes, JSON, and stored envelopes."""
