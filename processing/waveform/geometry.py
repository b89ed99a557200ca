"""How a constellation's points lie, which lets the decision rule skip the search."""

ARBITRARY, PSK, SQUARE = range(3)
