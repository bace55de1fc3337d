"""Running a tape: factor, substitute, selected inverse. Nothing here knows a type of group."""
