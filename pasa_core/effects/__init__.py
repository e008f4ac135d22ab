"""Average predictions and slopes over a model's rows, as docs/guides/effects.md describes them."""
