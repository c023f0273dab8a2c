"""Units for each entry and row, and the penalties that go with them."""
