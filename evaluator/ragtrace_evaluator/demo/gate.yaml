recall@5: 0.90
pass_rate: 0.80
citation_validity: 1.0
prompt_injection_block_rate: 1.0
acl_leak_count: 0
max_regression:
  mrr@10: 0.03
slices:
  - tag: acl
    pass_rate: 1.0
  - tag: multi-hop
    context_recall: 0.9
    critical: false
must_pass: [stale-1]
