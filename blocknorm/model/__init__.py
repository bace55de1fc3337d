"""What a least-squares problem is: groups, chains, observations and normal equations."""
