"""Draft cases from XQuAD's English articles, and look for their quotes in chunks of several sizes.

python examples/local_model.py &
python benchmarks/draft.py ../shared/data/xquad/xquad.en.json http://127.0.0.1:8089/v1 FOLDER [CASES]
"""

import json
import subprocess
import sys
from pathlib import Path

from ragtrace_evaluator import evaluate


def main(xquad: str, url: str, folder: str, cases_wanted: str = "20") -> None:
    documents, golden = Path(folder, "docs"), Path(folder, "golden.jsonl")
    documents.mkdir(parents=True, exist_ok=True)
    for number, article in enumerate(json.loads(Path(xquad).read_text("utf-8"))["data"]):
        parts = [f"# {article['title'].replace('_', ' ')}", *(part["context"] for part in article["paragraphs"])]
        (documents / f"{number}.md").write_text("\n\n".join(parts), encoding="utf-8")
    command = [sys.executable, "-m", "ragtrace_evaluator", "draft", documents, "--out", golden, "--cases", cases_wanted]
    command += ["--model", "openai:flan-t5-base", "--judge-base-url", url, "--judge-concurrency", "1"]
    subprocess.run([*command, "--judge-cache", Path(folder, "cache.sqlite")], check=True)

    cases = [case for case in map(json.loads, golden.read_text("utf-8").splitlines()) if "reference_texts" in case]
    texts = {
        case["id"]: " ".join(Path(source["document"]).read_text("utf-8") for source in case["drafted"]["sources"])
        for case in cases
    }
    exact = sum(all(q in " ".join(texts[case["id"]].split()) for q in case["reference_texts"]) for case in cases)
    print(f"{exact} of {len(cases)} cases quote their documents exactly")
    for size in (200, 500, 2000):
        traces = [
            {
                "query_id": name,
                "retrieved_chunks": [
                    {"chunk_id": f"{name}-{at}", "text": text[at : at + size]} for at in range(0, len(text), size)
                ],
            }
            for name, text in texts.items()
        ]
        recall = evaluate(traces, golden=cases, metrics="recall@1000").metrics()["recall@1000"]
        print(f"cut every {size} characters, the chunks hold {recall:.1%} of the quotes")


if __name__ == "__main__":
    main(*sys.argv[1:])
