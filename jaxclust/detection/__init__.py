"""Models of real series, and `detect`, which chooses among them."""
