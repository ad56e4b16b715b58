"""`jt.sample`: check the request, warm up, draw, build the result."""
