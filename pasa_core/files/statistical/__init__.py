"""The files of the statistical packages Stata, SPSS and SAS."""
