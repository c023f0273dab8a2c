"""The same problem rewritten: graph form, copies, groups and LP forms."""
