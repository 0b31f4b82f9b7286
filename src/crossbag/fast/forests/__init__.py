"""Private: which learners are forests, how their trees are grown, and how many."""
