"""Two ways to turn a question and its passages into an answer."""

import ragtrace

MAX_ANSWER_TOKENS = 64


def prompt(question, passages):
    context = "\n\n".join(passage["text"] for passage in passages)
    return f"Answer the question from the passages, in a full sentence.\n\n{context}\n\nQuestion: {question}"


class LocalGenerator:
    """A Hugging Face sequence-to-sequence model, such as flan-t5."""

    def __init__(self, model):
        from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

        self.name = model
        self.tokenizer = AutoTokenizer.from_pretrained(model)
        self.model = AutoModelForSeq2SeqLM.from_pretrained(model)

    @ragtrace.generate
    def answer(self, question, passages):
        # Never truncated, so the context in the trace is the context that the model read.
        inputs = self.tokenizer(prompt(question, passages), return_tensors="pt", verbose=False)
        [output] = self.model.generate(**inputs, max_new_tokens=MAX_ANSWER_TOKENS, do_sample=False)
        usage = {"prompt": inputs.input_ids.shape[1], "completion": len(output) - 1}
        ragtrace.record(model=self.name, usage=usage, cost_usd=0)
        return self.tokenizer.decode(output, skip_special_tokens=True)


class EndpointGenerator:
    """Any OpenAI-compatible server. The client reads OPENAI_BASE_URL and OPENAI_API_KEY."""

    def __init__(self, model):
        from openai import OpenAI

        self.name = model
        self.client = OpenAI()

    def answer(self, question, passages):
        return self.complete(prompt(question, passages)).choices[0].message.content or ""

    @ragtrace.generate
    def complete(self, text):
        return self.client.chat.completions.create(model=self.name, messages=[{"role": "user", "content": text}])


def load_generator(name):
    return EndpointGenerator(name.removeprefix("openai:")) if name.startswith("openai:") else LocalGenerator(name)
