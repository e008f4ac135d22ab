"""Average predictions and slopes over a model's rows, as docs/effects.md describes them."""
