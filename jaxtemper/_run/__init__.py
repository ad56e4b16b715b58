"""`jt.sample` and its loop: start, and then play a round, judge, reshape and store."""
