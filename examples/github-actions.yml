# Copy to .github/workflows/rag-gate.yml. It expects, in your repository:
#   app.py with ask(question), and requirements.txt
#   golden.jsonl, and smoke.jsonl with a few of its cases
#   gate.yaml, with rules that the smoke cases and the keyless judge can measure
#   the variables RAGTRACE_GIT_URL (https://HOST/OWNER/ragtrace.git@COMMIT), AWS_ROLE_ARN and REPORT_BUCKET
#
# The nightly job gets AWS credentials by OIDC, so no key is stored. Add token.actions.githubusercontent.com to IAM as
# an identity provider, and let the role trust it for sts:AssumeRoleWithWebIdentity on these conditions:
#   token.actions.githubusercontent.com:aud   sts.amazonaws.com
#   token.actions.githubusercontent.com:sub   your default branch's subject, as in repo:OWNER/REPO:ref:refs/heads/main
#
# The role needs:
#   lambda:InvokeFunction       arn:aws:lambda:REGION:ACCOUNT:function:my-rag-staging
#   bedrock:InvokeModel         arn:aws:bedrock:REGION::foundation-model/amazon.nova-pro-v1:0
#   s3:PutObject                arn:aws:s3:::BUCKET/rag-evals/*
#   s3:AbortMultipartUpload     the same, to clear away a large upload that fails
# bedrock:InvokeModel also covers Converse, which the judge calls. With an inference profile, allow it on the profile
# and on the model in each of the profile's regions. To read traces or a baseline from S3, add s3:GetObject on the
# objects and s3:ListBucket on the bucket.
name: RAG gate

on:
  pull_request:
  schedule:
    - cron: "17 2 * * *"
  workflow_dispatch:

permissions:
  contents: read

env:
  RAGTRACE_GIT_URL: ${{ vars.RAGTRACE_GIT_URL }}

jobs:
  smoke:
    if: github.event_name == 'pull_request'
    runs-on: ubuntu-latest
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.12"
      - name: Install
        run: pip install -r requirements.txt "ragtrace-sdk @ git+$RAGTRACE_GIT_URL"
      # Give this step whatever secrets your app needs. Pull requests from forks get none.
      - name: Replay
        run: ragtrace replay app:ask --golden smoke.jsonl --config-id pull-request --out run.jsonl
      - name: Gate
        run: ragtrace score run.jsonl --golden smoke.jsonl --gate gate.yaml --judge local --format md,html --out report
      - name: Summary
        if: ${{ !cancelled() && hashFiles('report/report.md') != '' }}
        run: cat report/report.md >> "$GITHUB_STEP_SUMMARY"
      # Reports hold questions and answers, and anyone who can read the repository can download them.
      - uses: actions/upload-artifact@v7
        if: ${{ !cancelled() }}
        with:
          name: rag-report
          path: report/

  nightly:
    if: github.event_name != 'pull_request'
    runs-on: ubuntu-latest
    timeout-minutes: 60    # the role's credentials last an hour
    permissions:
      contents: read
      id-token: write
    env:
      JUDGE: bedrock:amazon.nova-pro-v1:0
      REPORTS: s3://${{ vars.REPORT_BUCKET }}/rag-evals/${{ github.run_id }}
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.12"
      - name: Install
        run: pip install "ragtrace-sdk[aws] @ git+$RAGTRACE_GIT_URL"
      - uses: aws-actions/configure-aws-credentials@v6
        with:
          role-to-assume: ${{ vars.AWS_ROLE_ARN }}
          aws-region: us-east-1
      # The function's response must have what the gate measures, such as retrieved_chunks for recall.
      - name: Replay
        run: ragtrace replay lambda:my-rag-staging --golden golden.jsonl --config-id nightly --out nightly.jsonl
      - name: Gate
        run: >
          ragtrace score nightly.jsonl --golden golden.jsonl --gate gate.yaml --judge "$JUDGE" --judge-budget 5
          --format md,html,json,csv --out report
      - name: Summary
        if: ${{ !cancelled() && hashFiles('report/report.md') != '' }}
        run: cat report/report.md >> "$GITHUB_STEP_SUMMARY"
      - name: Keep the reports
        if: ${{ !cancelled() && hashFiles('report/report.md') != '' }}
        run: aws s3 cp report "$REPORTS" --recursive
