"""Turn a public data set into a study folder: corpus.jsonl with all its passages, golden.jsonl with some questions.

    python -m examples.case_study.prepare clapnq CLAPNQ_FOLDER --questions 150 --out ../study
    python -m examples.case_study.prepare xquad xquad.vi.json --questions 50 --out ../study-vi

CLAPnq is at https://github.com/primeqa/clapnq (Apache-2.0), and XQuAD at https://github.com/google-deepmind/xquad
(CC BY-SA 4.0). The labels are the work of their annotators and translators.
"""

import argparse
import hashlib
import json
from pathlib import Path

from examples.clapnq import load as load_clapnq


def load_xquad(path):
    passages, cases = [], []
    for article in json.loads(path.read_text(encoding="utf-8"))["data"]:
        for number, paragraph in enumerate(article["paragraphs"]):
            chunk_id = f"{article['title']}#{number}"
            passages.append({"chunk_id": chunk_id, "text": paragraph["context"]})
            cases += [
                {
                    "id": row["id"],
                    "question": row["question"],
                    "expected_answer": [answer["text"] for answer in row["answers"]],
                    "expected_chunk_ids": [chunk_id],
                    "must_cite": [chunk_id],
                }
                for row in paragraph["qas"]
            ]
    return passages, cases


LOADERS = {"clapnq": load_clapnq, "xquad": load_xquad}


def sample(cases, size):
    """In the order of the ids' hashes, so that a smaller sample is part of every larger one."""
    return sorted(cases, key=lambda case: hashlib.sha256(str(case["id"]).encode()).digest())[:size]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset", choices=LOADERS)
    parser.add_argument("source", type=Path)
    parser.add_argument("--questions", type=int, help="how many to keep (default: all)")
    parser.add_argument("--out", type=Path, required=True)
    args = parser.parse_args()
    try:
        passages, cases = LOADERS[args.dataset](args.source)
    except OSError as error:
        parser.error(f"{error.filename}: {error.strerror}")

    golden = sample(cases, args.questions)
    args.out.mkdir(parents=True, exist_ok=True)
    for name, rows in (("corpus", passages), ("golden", golden)):
        lines = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows)
        (args.out / f"{name}.jsonl").write_text(lines, encoding="utf-8")
    print(f"{len(golden)} of {len(cases)} questions and {len(passages)} passages are in {args.out}")


if __name__ == "__main__":
    main()
