# Defaults for the commands' flags. Copy it to the folder that you run them from, or pass --config FILE.
# Paths are relative to this file, and flags on the command line win.
#
#   ragtrace replay                   asks the app every question, and writes traces
#   ragtrace calibrate                holds the judge against people's labels
#   ragtrace score runs/rag-v2.jsonl  scores the traces, and writes the reports
#
# A step is a command, so there are no `enabled` switches: leave out what you do not want.

# The questions: CSV, Excel, JSONL or YAML.
golden: data/questions.csv

# Your names for its columns. These are also found unaided. A row without an id gets its number, and a row whose
# source is "human" counts as validated. A citation column needs no setting: no metric reads free-text citations, so
# it is kept as metadata, like any other column. If it quotes the source, add `reference_texts: citation`.
column:
  id: validation_question_id
  question: validation_question
  expected_answer: answer
  source: source
  human_validated: human_validated

# The judge, for `score` and `calibrate`. There is no model per metric, since one call per case gives them all, and no
# default model beside the judge, since ragtrace calls no other. For a second opinion, score again with --judge.
judge: openai:gpt-4o-mini
judge_api_key_env: OPENAI_API_KEY
# judge: bedrock:amazon.nova-pro-v1:0    # with the usual AWS credentials
# judge_region: us-east-1
judge_timeout: 30
judge_concurrency: 20
# Sent to the provider as they are, so use its API's names and not LangChain's. There is no streaming setting: a
# verdict is of use only when whole.
judge_param:
  temperature: 0.0
  max_tokens: 1000

replay:
  target: app:handler    # module:function, imported from the working folder
  # target: lambda:my-rag-staging
  config_id: rag-v2      # the run's name in every report
  concurrency: 20
  out: runs/rag-v2.jsonl

  # Where the request's parts go in the payload. Without request keys, a function is called with just the question.
  request_key:
    question: message
    metadata: metadata                  # the case's other columns
    session: conversation_id            # a fresh id for each call
    metadata.user_id: user_id
    metadata.retrieval_filters: retrieval_filters
  # Sent with every request, unless a request key has a value for the same place.
  request_field:
    user_id: eval_user

  # Where the response has the answer and the passages. A path through a list takes that key from every item.
  response_key:
    answer: answer
    contexts: sources.snippet

score:
  # Leave this out for every metric. The first four stand in for Ragas's faithfulness, answer_relevancy,
  # context_precision and context_recall; they come from ragtrace's own prompt, so the values differ from Ragas's.
  metrics:
    - faithfulness
    - answer_relevance
    - judged_context_precision
    - judged_context_recall
    - binary_correctness
    - atomic_correctness
  slice_by: [source, human_validated]
  format: [html, json, csv]

  # One place, a folder or a bucket and prefix. For both, score twice: the judge's cache makes the second run free.
  out: reports/rag-v2
  # out: s3://my-eval-bucket/rag-evals/rag-v2

  # Once `ragtrace calibrate` has run, this puts the judge's agreement with people into the report.
  # calibration: calibration.json

calibrate:
  labels: data/judge_labels.csv
  metric: answer_correctness
  out: calibration.json
  column:
    id: id
    question: question
    expected_answer: reference_answer
    answer: model_answer
    label: human_label    # 1 for a good answer, 0 for a bad one
