recall@5: 0.90
context_recall: 0.90
no_answer_accuracy: 0.50
false_refusal_rate: 0.15
faithfulness: 0.85
error_rate: 0
max_regression:
  mrr@10: 0.01
  pass_rate: 0.02
warn:
  p95_latency_ms: 2000
