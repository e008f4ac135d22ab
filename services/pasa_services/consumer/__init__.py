"""The consumer: folds each partition it is given into one checkpoint for each model."""
