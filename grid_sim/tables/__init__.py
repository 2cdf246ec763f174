"""The one reader of users' tables: from a file to named columns, and from cells to numbers and times.

It knows nothing of what a table means. `profiles` and `sessions` interpret it. A guess is made only where the
data confirm it, each has a key that overrides it, and a message that leaves a choice gives the keys for it.
"""
