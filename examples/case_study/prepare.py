"""Lay out the folder of docs/case-study.md: XQuAD's articles as documents, with the guide's app and gate.

    python examples/case_study/prepare.py xquad.en.json FOLDER

XQuAD is CC BY-SA 4.0: Wikipedia's text, and questions and answers by SQuAD's crowd workers.
"""

import json
import random
import re
import shutil
import sys
from pathlib import Path

GUIDE = Path(__file__).parents[1] / "guide"
CASES_PER_ARTICLE = 3


def golden_case(paragraph, question):
    """The quote is the sentence that holds the answer, or the sentences if it spans several."""
    text, answer = paragraph["context"], question["answers"][0]
    cuts = [0, *(end.end() for end in re.finditer(r"(?<=[a-z0-9)\]\"]{2}[.!?])\s+(?=[A-Z])", text)), len(text)]
    start = max(cut for cut in cuts if cut <= answer["answer_start"])
    end = min(cut for cut in cuts if cut >= answer["answer_start"] + len(answer["text"]))
    return {
        "id": f"xquad-{question['id']}",
        "question": question["question"].strip(),
        "expected_answer": answer["text"],
        "reference_texts": [text[start:end].strip()],
        "tags": ["xquad"],
    }


def main(xquad, folder):
    (folder / "docs").mkdir(parents=True, exist_ok=True)
    chance, traffic, cases = random.Random(0), [], []
    for number, article in enumerate(json.loads(xquad.read_text("utf-8"))["data"]):
        parts = [f"# {article['title'].replace('_', ' ')}", *(part["context"] for part in article["paragraphs"])]
        (folder / "docs" / f"{number}.md").write_text("\n\n".join(parts), encoding="utf-8")
        questions = [(part, question) for part in article["paragraphs"] for question in part["qas"]]
        asked, *labelled = (golden_case(*pair) for pair in chance.sample(questions, 1 + CASES_PER_ARTICLE))
        traffic.append(asked["question"])
        cases += labelled
    (folder / "questions.txt").write_text("\n".join(traffic[::2]) + "\n", encoding="utf-8")
    (folder / "xquad.jsonl").write_text("".join(json.dumps(case) + "\n" for case in cases), encoding="utf-8")
    for name in ("app.py", "gate.yaml"):
        shutil.copy(GUIDE / name, folder)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
