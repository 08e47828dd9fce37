"""Lower bounds that say how far a partition can be from the best one."""
