"""Find drift in production traffic, and judge a canary."""
