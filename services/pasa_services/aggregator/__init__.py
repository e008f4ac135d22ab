"""The aggregator: combines checkpoints in the background and serves what it last found."""
