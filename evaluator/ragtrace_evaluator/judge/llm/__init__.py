"""A language model as the judge, through OpenAI-compatible endpoints or Amazon Bedrock."""
