"""What counts as evidence of a summary row: the words of its label, and the digits that agree.

Each digit that agrees with a statistic of the other rows makes chance about ten times less likely
as the explanation. The thresholds are judgements on that scale, and were not measured.
"""

import re

# The rows may be rounded, while their summary is that of the exact values. This share is allowed.
ROUNDING = 0.002

# A label names the statistic, so a chance match of about one in a thousand is rare enough.
DIGITS_WITH_LABEL = 3
FEWEST_TERMS_WITH_LABEL = 2
# Without one, every table's outer rows are tried, so more is asked. And 1, 2, 3 is no sum.
DIGITS_WITHOUT_LABEL = 5
FEWEST_TERMS_WITHOUT_LABEL = 3
# A row that is blank where the row above has text counts as this many digits.
DIGITS_OF_BLANK_LABEL = 3

# These are whole labels, which make a row a suspect.
TOTALS = r"(?:grand |sub-?)?tota(?:ls?|le|al|ux)|sum(?:me|ma|a)?|somme|gesamt|zwischensumme|итого"
MEANS = (
    r"(?:grand |overall )?(?:means?|averages?)|avg|mittel(?:wert)?|durchschnitt|moyenne|m[eé]dia"
    r"|promedio|gemiddelde|среднее|平均"
)
DEVIATIONS = r"s\.?d|st(?:d|an(?:dard)?)?\.? ?dev(?:iation)?|std|standardabweichung|[eé]cart.type"

# This only backs up a sum that already agrees, so a part of a word is enough.
TOTAL_STEM = re.compile(
    r"(?i)tota[al]|\bsum|gesamt|somme|totaux|razem|celkem|итог|всего|[合总總][计計]"
)

# This refuses a last row with no arithmetic at all, so it has only the plainest words.
TOTAL_AT_LINE_START = re.compile(
    rb'[ ,;|\t"]*((?i:(?:grand )?totals?|sum|summe|gesamt):?)[ "]*[,;|\t]'
)
