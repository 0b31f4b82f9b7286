"""What is done to the pool: a super learner's weights, EconML's blend, and recalibration."""
