"""Quote labels against the truth from character offsets, and what they cost beside id labels.

    python benchmarks/quotes.py DATA

Each question gets 20 chunks: a random half of those around its excerpts, and the rest from anywhere in its document.
"""

import json
import random
import sys
import tempfile
import time
from pathlib import Path

from ragtrace_evaluator import evaluate

CHUNKS = 20


def cpu(traces, golden):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "traces.jsonl")
        path.write_text("".join(json.dumps(trace) + "\n" for trace in traces))
        start = time.process_time()
        found = evaluate(path, golden=golden, judge="none", formats="json").metrics()["context_recall"]
    return found, time.process_time() - start


def main(folder):
    rows = [json.loads(line) for line in (folder / "questions.jsonl").read_text("utf-8").splitlines()]
    texts = {name: (folder / name).read_text("utf-8") for name in {row["document"] for row in rows}}
    by_quote = [{"id": n, "reference_texts": [e["content"] for e in row["excerpts"]]} for n, row in enumerate(rows)]
    by_id = [{"id": n, "expected_chunk_ids": ["0"]} for n in range(len(rows))]
    print("characters  overlap  truth  context_recall  extra ms a case")
    for size in (80, 100, 200, 500, 1000, 2000):
        for overlap in (0, 0.25):
            rng, step, traces, truth = random.Random(size), int(size * (1 - overlap)), [], 0
            for n, row in enumerate(rows):
                text, spans = texts[row["document"]], [range(e["start_index"], e["end_index"]) for e in row["excerpts"]]
                near = {at for span in spans for at in range(max(span.start // step - 2, 0), span.stop // step + 2)}
                chosen = [at for at in sorted(near) if rng.random() < 0.5] + rng.sample(
                    range(len(text) // step), CHUNKS
                )
                starts = [at * step for at in dict.fromkeys(chosen)][:CHUNKS]
                seen = {place for start in starts for place in range(start, start + size)}
                truth += sum(len(seen.intersection(span)) / len(span) for span in spans) / len(spans) / len(rows)
                chunks = [{"chunk_id": str(start), "text": text[start : start + size]} for start in starts]
                traces.append({"query_id": n, "retrieved_chunks": chunks, "context_chunks": chunks})
            (_, plain), (found, spent) = cpu(traces, by_id), cpu(traces, by_quote)
            print(f"{size:10}{overlap:9.0%}{truth:7.3f}{found:16.3f}{1000 * (spent - plain) / len(rows):17.2f}")


if __name__ == "__main__":
    main(Path(sys.argv[1], "excerpts"))
