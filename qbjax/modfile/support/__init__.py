"""The table of what a Dynare file may hold. Each entry is applied, or cannot change a number, or is refused.

What the table does not list is refused.
"""
