"""The aggregator: combines checkpoints in the background and serves what it last found.

Start with `watcher.py`. Each model has a `Watcher`, whose thread reads the store and replaces the
model's `Snapshot`. The routes in `app.py` and the metrics only read snapshots.
"""
