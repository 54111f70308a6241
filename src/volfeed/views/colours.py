"""The charts' colours. Each reads on a light and on a dark ground."""

FIT, MARKET, BAD, BROKER, BAND = "#3585d6", "#808b99", "#e0524d", "#d9962b", "rgba(53,133,214,.16)"
SERIES = (FIT, "#2aa486", BROKER, "#9272d3", "#d2699f", "#8a9a3b", MARKET)
