context_recall: {min: 0.9}
