"""The expression language, shared by scenarios and formulas."""
