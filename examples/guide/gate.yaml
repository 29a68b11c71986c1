confidence: 0.95
context_recall: {min: 0.85, confidence: false}    # search gives the same chunks each time, so this rule is exact
max_regression:
  answer_correctness: 0.02
