confidence: 0.95
max_regression:
  refusal_rate: 0.05
  error_rate: 0.01
