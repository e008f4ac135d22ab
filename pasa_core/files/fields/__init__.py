"""What the fields of a table mean, whatever its format: names, kinds, markers and numerals."""
