"""How to solve: plans, and the tape that a plan and a structure make. No value is seen here."""
