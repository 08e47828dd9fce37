"""Tables: files as people save them, and many series in one long table."""
