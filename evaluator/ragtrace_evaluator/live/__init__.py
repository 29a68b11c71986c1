"""Live traffic: replay, shadow evaluation, monitoring, promotion and threshold sweeps."""
