"""The order in which blocks are eliminated."""
