"""The families and the links of a generalized linear model. Each is one class."""
