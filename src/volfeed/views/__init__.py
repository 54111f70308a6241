"""Charts, as plotly's plain figures. The live page, the report and notebooks share them."""
