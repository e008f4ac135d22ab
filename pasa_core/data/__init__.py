"""From raw columns to the checked rows and design matrices that blocks fold."""
