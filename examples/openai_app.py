"""A streaming app on the plain OpenAI client. The client reads OPENAI_API_KEY, and OPENAI_BASE_URL for other servers.

python examples/openai_app.py
ragtrace score traces/
"""

import re

from openai import OpenAI

import ragtrace

PASSAGES = {
    "leave#1": "Staff get 24 days of leave a year.",
    "leave#2": "Unused leave expires on 31 March.",
    "travel#1": "Train tickets are refunded within two weeks.",
}

ragtrace.configure(traces="traces/", config_id="openai", capture="context")
client = OpenAI()


def words(text):
    return set(re.findall(r"\w+", text.lower()))


@ragtrace.retrieve
def search(question):
    hits = [{"id": id, "text": text, "score": len(words(question) & words(text))} for id, text in PASSAGES.items()]
    return sorted(hits, key=lambda hit: -hit["score"])[:2]


@ragtrace.generate
def complete(question, hits):
    context = "\n".join(f"[{hit['id']}] {hit['text']}" for hit in hits)
    return client.chat.completions.create(
        model="gpt-4o-mini",
        messages=[
            {"role": "system", "content": f"Answer from these passages, and cite them as [id].\n{context}"},
            {"role": "user", "content": question},
        ],
        stream=True,
        stream_options={"include_usage": True},  # without it, a stream has no token counts and so no cost
    )


@ragtrace.request
def ask(question):
    with complete(question, search(question)) as stream:
        for event in stream:
            if event.choices and event.choices[0].delta.content:
                yield event.choices[0].delta.content


if __name__ == "__main__":
    for piece in ask("How many days of leave do I get?"):
        print(piece, end="", flush=True)
    print()
