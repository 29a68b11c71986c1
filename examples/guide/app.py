"""The app of docs/guide.md: keyword search over the paragraphs of docs/*.md, and a model that answers from the best.

    python app.py < questions.txt

The client reads OPENAI_API_KEY, and OPENAI_BASE_URL for other servers. MODEL and CONTEXT_CHUNKS change the app.
"""

import os
import re
import sqlite3
import sys
from pathlib import Path

from openai import OpenAI

import ragtrace

MODEL = os.environ.get("MODEL", "gpt-4o-mini")
CONTEXT_CHUNKS = int(os.environ.get("CONTEXT_CHUNKS", "3"))
INSTRUCTION = 'Answer the question from the passages. If they do not hold the answer, say "I don\'t know".'

ragtrace.configure(traces="traces/", config_id="live", capture="context")
client = OpenAI()
index = sqlite3.connect(":memory:", check_same_thread=False, cached_statements=0)  # replay calls from several threads
index.execute("CREATE VIRTUAL TABLE chunks USING fts5(id UNINDEXED, text, tokenize=porter)")
for path in sorted(Path("docs").glob("*.md")):
    for number, paragraph in enumerate(path.read_text("utf-8").strip().split("\n\n")):
        if not paragraph.startswith("#"):
            index.execute("INSERT INTO chunks VALUES (?, ?)", (f"{path.name}#{number}", paragraph))


@ragtrace.retrieve(version="bm25")
def search(question):
    words = " OR ".join(f'"{word}"' for word in re.findall(r"\w+", question)) or '""'
    rows = index.execute("SELECT id, text, -rank FROM chunks(?) ORDER BY rank LIMIT 10", (words,))
    return [{"id": id, "text": text, "score": score} for id, text, score in rows]


@ragtrace.build_context(version=f"top-{CONTEXT_CHUNKS}")
def build_context(chunks):
    return chunks[:CONTEXT_CHUNKS]


@ragtrace.generate(version=MODEL)
def complete(question, chunks):
    prompt = "\n\n".join([*(chunk["text"] for chunk in chunks), INSTRUCTION, f"Question: {question}"])
    return client.chat.completions.create(model=MODEL, messages=[{"role": "user", "content": prompt}])


@ragtrace.request
def ask(question):
    return complete(question, build_context(search(question))).choices[0].message.content


if __name__ == "__main__":
    for line in filter(str.strip, sys.stdin):
        print(ask(line.strip()))
