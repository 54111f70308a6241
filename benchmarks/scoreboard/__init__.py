"""The accuracy and the cost of the fit, the tracker and the monitors on all the real data.

Each part is a module with `jobs(everything)`, a list of functions that each return some rows, and
`figures(rows)`, which makes the table's figures of those rows.
"""
